package rig

import (
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// Faults are what a proxy does to the connections through it.
type Faults struct {
	// Down ends every connection, and Hang passes nothing on.
	Down, Hang bool
	// Latency is added to each round trip.
	Latency time.Duration
	// CutEvery ends a connection, on average, once in so many bytes.
	CutEvery int
}

// Proxy passes TCP connections on loopback to a server.
type Proxy struct {
	Address string
	// Sent and Received count the bytes to and from the server.
	Sent, Received atomic.Int64
	Cuts           atomic.Int64

	listener net.Listener
	faults   atomic.Pointer[Faults]
	running  sync.WaitGroup

	mu     sync.Mutex
	conns  map[net.Conn]bool
	random *rand.Rand
}

// NewProxy starts a proxy without faults.
func NewProxy(server string, seed uint64) (*Proxy, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	p := &Proxy{Address: listener.Addr().String(), listener: listener, conns: map[net.Conn]bool{}, random: rand.New(rand.NewPCG(seed, 0))}
	p.Set(Faults{})
	p.running.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			p.running.Go(func() { p.serve(client, server) })
		}
	})
	return p, nil
}

// Set changes the faults, for open connections too.
func (p *Proxy) Set(f Faults) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.faults.Store(&f); f.Down {
		for conn := range p.conns {
			conn.Close()
		}
	}
}

// Close ends the proxy and its connections.
func (p *Proxy) Close() {
	p.listener.Close()
	p.Set(Faults{Down: true})
	p.running.Wait()
}

// track reports whether the proxy is up.
func (p *Proxy) track(conn net.Conn, open bool) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.conns[conn] = true; !open {
		delete(p.conns, conn)
		conn.Close()
	}
	return !p.faults.Load().Down
}

func (p *Proxy) serve(client net.Conn, address string) {
	defer p.track(client, false)
	if !p.track(client, true) {
		return
	}
	server, err := net.Dial("tcp", address)
	if err != nil {
		return
	}
	defer p.track(server, false)
	if p.track(server, true) {
		p.running.Go(func() { p.pass(client, server, &p.Sent) })
		p.pass(server, client, &p.Received)
	}
}

// pass delays each piece without delaying the next, as a long wire does.
func (p *Proxy) pass(from, to net.Conn, count *atomic.Int64) {
	type piece struct {
		data []byte
		due  time.Time
	}
	wire := make(chan piece, 256)
	p.running.Go(func() {
		defer close(wire)
		buffer := make([]byte, 256<<10)
		for {
			n, err := from.Read(buffer)
			if n > 0 {
				wire <- piece{append([]byte(nil), buffer[:n]...), time.Now().Add(p.faults.Load().Latency / 2)}
			}
			if err != nil {
				return
			}
		}
	})
	for next := range wire {
		for time.Sleep(time.Until(next.due)); p.faults.Load().Hang; {
			time.Sleep(10 * time.Millisecond)
		}
		cut := p.cuts(len(next.data))
		if cut {
			next.data = next.data[:len(next.data)/2]
		}
		count.Add(int64(len(next.data)))
		if _, err := to.Write(next.data); err != nil || cut {
			from.Close()
			to.Close()
		}
	}
	to.Close()
}

func (p *Proxy) cuts(bytes int) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	every := p.faults.Load().CutEvery
	if every == 0 || p.random.IntN(every) >= bytes {
		return false
	}
	p.Cuts.Add(1)
	return true
}
