package cluster

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"runtime"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/earshot-go/earshot/internal/lab/memnet"
)

// namespaces is real sockets, in a new network namespace for each region. Packets within a
// region take its loopback interface. The others leave by a TUN device, wait in this process,
// and enter by the other region's device, so the kernel needs no netem. A namespace has no
// other interface, and ends with the process.
type namespaces struct {
	layout  Layout
	regions []namespace
	crossed atomic.Int64
}

// A namespace runs functions on a thread that is inside it.
type namespace chan func()

const (
	tunPath = "/dev/net/tun"
	tunName = "regions"
	// tunQueue is how many packets a device holds for its reader. The default of 500
	// would drop part of a burst.
	tunQueue = 1 << 15
)

// NewNamespaces returns real sockets with the layout's delays between regions.
// It tells fail of errors in the background.
func NewNamespaces(layout Layout, fail func(error)) (Network, error) {
	n := &namespaces{layout: layout}
	paths := layout.paths()
	lines := memnet.New(0, func(from, to netip.AddrPort) memnet.Path { return paths[from.Port()][to.Port()] })
	for region := range paths {
		ns, err := newNamespace()
		if err != nil {
			return nil, fmt.Errorf("cannot make a network namespace: %w", err)
		}
		var device *os.File
		ns.do(func() { device, err = openTUN(regionHost(region)) })
		if err != nil {
			return nil, fmt.Errorf("cannot set up a TUN device: %w", err)
		}
		line, err := lines.Listen(lineEnd(region))
		if err != nil {
			return nil, err
		}
		go func() { fail(n.carryOut(device, line)) }()
		go func() { fail(carryIn(line, device)) }()
		n.regions = append(n.regions, ns)
	}
	return n, nil
}

// regionHost is in 192.0.2.0/24, which no real network uses.
func regionHost(region int) netip.Addr { return netip.AddrFrom4([4]byte{192, 0, 2, byte(region + 1)}) }

// lineEnd is a region's address on the delay lines.
func lineEnd(region int) netip.AddrPort { return netip.AddrPortFrom(loopback, uint16(region)) }

func (n *namespaces) carryOut(device *os.File, line *memnet.Conn) error {
	const ipv4Header = 20
	for buf := make([]byte, 1<<16); ; {
		size, err := device.Read(buf)
		if err != nil {
			return err
		}
		if size < ipv4Header || buf[0]>>4 != 4 {
			continue // IPv6 looks for routers
		}
		for region := range n.regions {
			if netip.AddrFrom4([4]byte(buf[ipv4Header-4:])) != regionHost(region) {
				continue
			}
			n.crossed.Add(int64(size))
			if _, err := line.WriteTo(buf[:size], net.UDPAddrFromAddrPort(lineEnd(region))); err != nil {
				return err
			}
		}
	}
}

func carryIn(line *memnet.Conn, device *os.File) error {
	for buf := make([]byte, 1<<16); ; {
		size, _, err := line.ReadFrom(buf)
		if err == nil {
			_, err = device.Write(buf[:size])
		}
		if err != nil {
			return err
		}
	}
}

func (*namespaces) Virtual() bool { return false }

// Carried knows only what crossed.
func (n *namespaces) Carried() (Traffic, bool) { return Traffic{Crossed: n.crossed.Load()}, true }

func (n *namespaces) host(node int) netip.Addr { return regionHost(n.layout.region(node)) }

func (n *namespaces) listen(node int) (conn net.PacketConn, err error) {
	n.regions[n.layout.region(node)].do(func() { conn, err = net.ListenPacket("udp4", n.host(node).String()+":0") })
	return conn, err
}

func newNamespace() (namespace, error) {
	ns := make(namespace)
	go func() {
		runtime.LockOSThread() // for good, so that no other goroutine finds itself in the namespace
		for f := range ns {
			f()
		}
	}()
	var err error
	ns.do(func() {
		if err = unix.Unshare(unix.CLONE_NEWNET); err == nil {
			err = RaiseLoopback()
		}
	})
	return ns, err
}

func (ns namespace) do(f func()) {
	done := make(chan struct{})
	ns <- func() {
		defer close(done)
		f()
	}
	<-done
}

// openTUN makes a device with the address in the thread's namespace, and brings it up.
func openTUN(addr netip.Addr) (*os.File, error) {
	fd, err := unix.Open(tunPath, unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", tunPath, err)
	}
	err = ioctl(fd, tunName, setting{unix.TUNSETIFF, flags(unix.IFF_TUN | unix.IFF_NO_PI)})
	if err == nil {
		err = configure(tunName,
			setting{unix.SIOCSIFADDR, func(r *unix.Ifreq) error { return r.SetInet4Addr(addr.AsSlice()) }},
			setting{unix.SIOCSIFNETMASK, func(r *unix.Ifreq) error { return r.SetInet4Addr(net.CIDRMask(24, 32)) }},
			setting{unix.SIOCSIFTXQLEN, func(r *unix.Ifreq) error { r.SetUint32(tunQueue); return nil }},
			setting{unix.SIOCSIFFLAGS, flags(unix.IFF_UP | unix.IFF_RUNNING)},
		)
	}
	if err != nil {
		unix.Close(fd)
		return nil, err
	}
	return os.NewFile(uintptr(fd), tunPath), nil
}

// RaiseLoopback brings up the loopback interface of a new namespace.
func RaiseLoopback() error {
	return configure("lo", setting{unix.SIOCSIFFLAGS, flags(unix.IFF_UP | unix.IFF_LOOPBACK | unix.IFF_RUNNING)})
}

// A setting is one ioctl on an interface.
type setting struct {
	request uint
	fill    func(*unix.Ifreq) error
}

func flags(bits uint16) func(*unix.Ifreq) error {
	return func(r *unix.Ifreq) error {
		r.SetUint16(bits)
		return nil
	}
}

func configure(name string, settings ...setting) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	for _, s := range settings {
		if err := ioctl(fd, name, s); err != nil {
			return err
		}
	}
	return nil
}

func ioctl(fd int, name string, s setting) error {
	r, err := unix.NewIfreq(name)
	if err == nil {
		err = s.fill(r)
	}
	if err == nil {
		err = unix.IoctlIfreq(fd, s.request, r)
	}
	return err
}
