package memo

import "testing"

func TestAValueIsSpareOnlyOnceDroppedAndReleasedByAll(t *testing.T) {
	for _, order := range []string{"12d", "1d2", "d12", "21e", "2e1", "e21"} {
		c := New[int](1000)
		c.Spare = make(chan []byte, 2)
		first, _ := c.Begin(1)
		second, _ := c.Begin(1)
		first.Finish(make([]byte, 400), nil)
		for _, step := range order {
			if len(c.Spare) > 0 {
				t.Errorf("%s: spare before %c", order, step)
			}
			switch step {
			case '1':
				first.Release()
			case '2':
				second.Release()
			case 'd':
				c.Drop(1)
			case 'e':
				other, _ := c.Begin(2)
				other.Finish(make([]byte, 401), nil)
				other.Release()
			}
		}
		if len(c.Spare) != 1 || len(<-c.Spare) != 400 {
			t.Errorf("%s: not spare at the end", order)
		}
	}
}
