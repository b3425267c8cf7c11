module github.com/earshot-go/earshot/integration/spiffe

go 1.26.0

replace github.com/earshot-go/earshot => ../..

require (
	github.com/earshot-go/earshot v0.0.0
	github.com/spiffe/go-spiffe/v2 v2.9.0
)

require (
	github.com/quic-go/quic-go v0.66.0 // indirect
	github.com/vmihailenco/msgpack/v5 v5.4.1 // indirect
	github.com/vmihailenco/tagparser/v2 v2.0.0 // indirect
	golang.org/x/crypto v0.57.0 // indirect
	golang.org/x/net v0.59.0 // indirect
	golang.org/x/sys v0.51.0 // indirect
	golang.org/x/text v0.45.0 // indirect
)
