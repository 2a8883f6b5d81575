package cut

import "slices"

// Extend moves the stops of the flexible nodes later, just far enough to hold the
// causes of all that is inside. It is for a cut in which some stops are
// given exactly, and the rest were put early to be safe: without it, Solve would
// move the exact ones back.
func Extend(nodes []Node, flexible []bool) []Stop {
	s := solver{nodes: nodes}
	for _, n := range nodes {
		s.stops = append(s.stops, n.Stop)
	}
	// include moves a flexible node's stop to just after the cause of an effect that is
	// inside.
	include := func(effect, cause *event) {
		if s.inside(effect) && cause != nil && cause.End != 0 && !s.inside(cause) && flexible[cause.node] {
			s.stops[cause.node] = Stop{LSN: cause.End, Last: cause.LSN, Time: cause.Early}
			s.moved = true
		}
	}
	transactions := group(nodes)
	for s.moved = true; s.moved; {
		s.moved = false
		for _, t := range slices.Backward(transactions) {
			for _, p := range t.parts {
				switch {
				case t.ambiguous:
				case t.gid.IsCitus():
					include(p.commit(), t.decision)
					include(t.decision, p.prepare)
				default:
					for _, other := range t.parts {
						include(p.commit(), other.prepare)
					}
				}
			}
		}
	}
	return s.stops
}
