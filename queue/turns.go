package queue

// line is a double-ended queue in a ring buffer.
type line[T any] struct {
	items        []T
	head, length int
}

func (l *line[T]) pushBack(item T) {
	l.makeRoom()
	l.items[(l.head+l.length)%len(l.items)] = item
	l.length++
}

func (l *line[T]) pushFront(item T) {
	l.makeRoom()
	l.head = (l.head + len(l.items) - 1) % len(l.items)
	l.items[l.head] = item
	l.length++
}

func (l *line[T]) pop() (item T, ok bool) {
	if l.length == 0 {
		return item, false
	}
	item, l.items[l.head] = l.items[l.head], item
	l.head = (l.head + 1) % len(l.items)
	l.length--
	return item, true
}

func (l *line[T]) makeRoom() {
	if l.length < len(l.items) {
		return
	}
	items := make([]T, max(2, 2*l.length))
	moved := copy(items, l.items[l.head:])
	copy(items[moved:], l.items[:l.head])
	l.items, l.head = items, 0
}

// urgentRun is how many urgent turns may pass a waiting bulk turn, so that a tenant
// whose mail is all urgent cannot stop the others.
const urgentRun = 8

// turns has a line for ClassBulk and one, which goes first, for ClassUrgent.
type turns[T any] struct {
	lines [2]line[T]
	run   int
}

func (t *turns[T]) empty() bool { return t.lines[ClassBulk].length+t.lines[ClassUrgent].length == 0 }

func (t *turns[T]) pop() (item T, class Class, ok bool) {
	switch {
	case t.lines[ClassBulk].length == 0:
		class = ClassUrgent
	case t.lines[ClassUrgent].length > 0 && t.run < urgentRun:
		class = ClassUrgent
		t.run++
	default:
		t.run = 0
	}
	item, ok = t.lines[class].pop()
	return item, class, ok
}
