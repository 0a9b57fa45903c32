/** An item that carries its own links, so it is in one list at most. */
export interface Linked<N> {
  previous: N | undefined;
  next: N | undefined;
}

/** A doubly linked list: O(1) at both ends and for removal, with no allocation. */
export class List<N extends Linked<N>> {
  first: N | undefined = undefined;
  last: N | undefined = undefined;
  size = 0;

  push(item: N): void {
    const last = this.last;
    if (last === undefined) this.first = item;
    else {
      item.previous = last;
      last.next = item;
    }
    this.last = item;
    this.size++;
  }

  unshift(item: N): void {
    const first = this.first;
    if (first === undefined) this.last = item;
    else {
      item.next = first;
      first.previous = item;
    }
    this.first = item;
    this.size++;
  }

  /** `item` must be in this list. */
  remove(item: N): void {
    const { previous, next } = item;
    if (previous === undefined) this.first = next;
    else previous.next = next;
    if (next === undefined) this.last = previous;
    else next.previous = previous;
    item.previous = undefined;
    item.next = undefined;
    this.size--;
  }
}
