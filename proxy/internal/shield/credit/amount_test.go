package credit

import "testing"

func TestAmountsCountMessagesAndBytesTogether(t *testing.T) {
	for name, c := range map[string]struct{ got, want Amount }{
		"of":    {Of(1<<20, 1<<20), Amount{1 << 20, 1 << 40}},
		"plus":  {Of(3, 10).Plus(Of(1, 5)), Amount{4, 35}},
		"minus": {Of(3, 10).Minus(Of(1, 50)), Amount{2, -20}},
		"part":  {Of(7, 10).Part(4), Amount{1, 17}},
	} {
		if c.got != c.want {
			t.Errorf("%s: got %v, want %v", name, c.got, c.want)
		}
	}
}

func TestAnAmountCoversAMessageOnlyWithBothACreditAndItsBytes(t *testing.T) {
	for amount, want := range map[Amount]bool{{1, 100}: true, {1, 99}: false, {0, 100}: false} {
		if got := amount.Covers(100); got != want {
			t.Errorf("%v: got %v", amount, got)
		}
	}
}

func TestALimitAdmitsWhatFitsAndALargerMessageAlone(t *testing.T) {
	for _, c := range []struct {
		limit, used Amount
		size        int
		want        bool
	}{
		{Amount{2, 100}, Of(1, 60), 40, true},
		{Amount{2, 100}, Of(1, 60), 41, false},
		{Amount{2, 100}, Of(2, 1), 1, false},
		{Amount{2, 100}, Amount{}, 500, true},
		{Amount{2, 100}, Of(1, 500), 1, false},
		{Amount{0, 100}, Amount{}, 1, false},
	} {
		if got := c.limit.Admits(c.used, c.size); got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}
