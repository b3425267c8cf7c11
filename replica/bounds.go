package replica

import "github.com/earshot-go/earshot/replica/internal/mapwire"

// bounds codes a series of keys, each against the one before.
type bounds struct{ last string }

func (b *bounds) encode(key string) mapwire.Bound {
	shared := commonPrefix(b.last, key)
	b.last = key
	return mapwire.Bound{Shared: uint16(shared), Suffix: key[shared:]}
}

func (b *bounds) decode(bound mapwire.Bound) (string, error) {
	if int(bound.Shared) > len(b.last) || int(bound.Shared)+len(bound.Suffix) > MaxKey+1 {
		return "", malformed("a bound out of range")
	}
	b.last = b.last[:bound.Shared] + bound.Suffix
	return b.last, nil
}
