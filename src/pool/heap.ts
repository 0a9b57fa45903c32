interface Arrival {
  readonly arrival: number;
}

/** An item's place in a `Heap`: by `rank`, then by arrival. */
export interface HeapEntry<V> {
  readonly value: V;
  readonly rank: number;
  index: number;
}

/** A binary min-heap from which any entry can be removed in O(log n). */
export class Heap<V extends Arrival> {
  readonly #entries: Array<HeapEntry<V>> = [];

  get first(): HeapEntry<V> | undefined {
    return this.#entries.length === 0 ? undefined : this.#entries[0];
  }

  /** In no order. */
  values(): V[] {
    return this.#entries.map((entry) => entry.value);
  }

  add(value: V, rank: number): HeapEntry<V> {
    const entry = { value, rank, index: this.#entries.length };
    this.#entries.push(entry);
    this.#settle(entry, entry.index);
    return entry;
  }

  remove(entry: HeapEntry<V>): void {
    const last = this.#entries.pop()!;
    if (last !== entry) this.#settle(last, entry.index);
  }

  /** Puts `entry` where it belongs, starting from the gap at `index`. */
  #settle(entry: HeapEntry<V>, index: number): void {
    const entries = this.#entries;
    while (index > 0 && precedes(entry, entries[(index - 1) >> 1]!)) index = this.#shift((index - 1) >> 1, index);
    for (let child = 2 * index + 1; child < entries.length; child = 2 * index + 1) {
      if (child + 1 < entries.length && precedes(entries[child + 1]!, entries[child]!)) child++;
      if (!precedes(entries[child]!, entry)) break;
      index = this.#shift(child, index);
    }
    entries[index] = entry;
    entry.index = index;
  }

  #shift(from: number, to: number): number {
    const entry = this.#entries[from]!;
    this.#entries[to] = entry;
    entry.index = to;
    return from;
  }
}

function precedes<V extends Arrival>(a: HeapEntry<V>, b: HeapEntry<V>): boolean {
  return a.rank < b.rank || (a.rank === b.rank && a.value.arrival < b.value.arrival);
}
