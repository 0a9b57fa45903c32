import { Heap, type HeapEntry } from '../base/heap.js';
import { List } from '../base/list.js';
import type { Waiter } from './wait-queue.js';

/** The waiters of one priority, in order of arrival. */
export class Lane extends List<Waiter> {
  readonly entry: HeapEntry<Lane>;

  constructor(
    readonly priority: number,
    heap: Heap<Lane>,
  ) {
    super();
    this.entry = heap.add(this, priority);
  }
}

/** Waiters by priority and then arrival. The cost grows with the number of distinct priorities, and not of waiters. */
export class Lanes {
  readonly #byPriority = new Map<number, Lane>();
  readonly #heap = new Heap<Lane>();

  get first(): Waiter | undefined {
    return this.#heap.first?.value.first;
  }

  add(waiter: Waiter, priority: number): Lane {
    let lane = this.#byPriority.get(priority);
    if (lane === undefined) this.#byPriority.set(priority, (lane = new Lane(priority, this.#heap)));
    if (lane.last === undefined || lane.last.arrival < waiter.arrival) lane.push(waiter);
    else lane.insertBefore(waiter, (other) => other.arrival > waiter.arrival);
    return lane;
  }

  remove(waiter: Waiter, lane: Lane): void {
    lane.remove(waiter);
    if (lane.size > 0) return;
    this.#byPriority.delete(lane.priority);
    this.#heap.remove(lane.entry);
  }

  *[Symbol.iterator](): IterableIterator<Waiter> {
    for (const lane of this.#byPriority.values()) yield* lane;
  }
}
