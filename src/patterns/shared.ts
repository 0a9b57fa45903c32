import { routerOf, type Balancer } from '../balancer/balancer.js';
import type { Router } from '../balancer/router.js';
import type { Callback } from '../base/callbacks.js';
import { moment, now, type Moment } from '../base/clock.js';
import type { Engine } from '../pool/engine.js';
import type { RevokedError } from '../base/errors.js';
import { bound, invalid, readOptions, type Numeric } from '../base/input.js';
import type { DestroyReason, Slot } from '../pool/inventory.js';
import { Loan, type Keeper, type Lease, type Seat } from '../pool/lease.js';
import { borrow, performBorrow, performUse, TERMS, type AcquireOptions } from '../pool/lender.js';
import { engineOf, type Pool } from '../pool/pool.js';
import type { Task } from '../pool/run.js';
import type { Source } from '../pool/source.js';
import type { Waiter, WaitQueue, WaitTerms } from '../pool/wait-queue.js';

/** The options of `shared`. */
export interface SharedOptions {
  /** The most callers on one resource at a time; more get another resource. Default: `Infinity`. */
  maxSharers?: Numeric;
}

/** Lends one resource to many callers at the same time. */
export interface Shared<T> {
  /** A share in a resource. Its `destroy` ends the resource for every sharer. */
  lease(callback?: Callback<Lease<T>>): Promise<Lease<T>>;
  lease(options: AcquireOptions | undefined, callback?: Callback<Lease<T>>): Promise<Lease<T>>;
  /** Runs `task` on a shared resource, and gives the task's outcome. */
  use<R = void>(task: Task<T, R>, callback?: Callback<R>): Promise<R>;
  use<R = void>(task: Task<T, R>, options: AcquireOptions | undefined, callback?: Callback<R>): Promise<R>;
}

/** Lets callers share the resources of `source`. Each goes back to it when its last sharer releases. */
export function shared<T>(source: Pool<T> | Balancer<T>, options?: SharedOptions): Shared<T> {
  const inside = (engineOf(source as unknown) ?? routerOf(source as unknown)) as Engine<T> | Router<T> | undefined;
  if (inside === undefined) throw invalid('The first argument of shared', source, 'a Pool or a Balancer');
  const { maxSharers = Infinity } = readOptions<{ maxSharers: number }>('shared', options, { maxSharers: bound(1) });
  const sharing = new Sharing(inside, maxSharers);
  return {
    lease: (given?: unknown, callback?: unknown) => performBorrow(sharing, 'lease', given, callback),
    use: (task: unknown, given?: unknown, callback?: unknown) => performUse(sharing, TERMS, task, given, callback),
  };
}

/** One loan from the source, divided into seats. */
class Share<T> implements Keeper<T> {
  /** Each with when it was taken; the oldest is first. */
  readonly seats = new Map<Seat<T>, Moment>();
  readonly slot: Slot<T>;

  constructor(
    private readonly loan: Loan<T>,
    private readonly onChange: (share: Share<T>) => void,
  ) {
    this.slot = Loan.seatOf(loan) as Slot<T>;
    Loan.hold(loan, { repeatable: false, revoked: (reason) => this.#lose(reason, true) });
    loan.signal.addEventListener('abort', () => this.#lose(loan.signal.reason, false));
  }

  get pool(): Pool<T> {
    return this.loan.pool;
  }

  seat(): Seat<T> {
    const seat = { resource: this.slot.resource, promise: this.slot.promise, loan: undefined, engine: this };
    this.seats.set(seat, moment());
    return seat;
  }

  release(seat: Seat<T>): boolean {
    seat.loan = undefined;
    this.seats.delete(seat);
    const [oldest] = this.seats.values();
    // A leak is one sharer that stays too long, and not a resource that is always busy.
    if (oldest !== undefined) this.slot.since = oldest;
    else this.loan.release();
    this.onChange(this);
    return true;
  }

  retire(_seat: Seat<T>, reason: DestroyReason, cause?: unknown): Promise<void> {
    return this.slot.engine.retire(this.slot, reason, cause);
  }

  #lose(reason: RevokedError, taken: boolean): void {
    const seats = [...this.seats.keys()];
    this.seats.clear();
    this.onChange(this);
    for (const seat of seats) {
      const { loan } = seat;
      seat.loan = undefined;
      if (loan !== undefined) Loan.lose(loan, reason, taken);
    }
  }
}

/** Seats callers on the loans that it has, and borrows from the source for those left over. */
class Sharing<T> implements Source<T> {
  /** The shares that have a seat free, as far as is known. */
  readonly #open = new Set<Share<T>>();
  readonly #queue: WaitQueue;
  /** The calls to the source that have not been answered; the oldest is first. */
  readonly #requests: AbortController[] = [];

  constructor(
    private readonly source: Engine<T> | Router<T>,
    private readonly maxSharers: number,
  ) {
    this.#queue = source.queue.sibling(() => this.#advance());
  }

  take(): Seat<T> | undefined {
    return this.#queue.size === 0 ? this.#seat() : undefined;
  }

  wait(waiter: Waiter, terms: WaitTerms | undefined): void {
    if (this.source.closing.state !== 'open') return this.source.wait(waiter, terms);
    this.#queue.add(waiter, terms);
    this.#advance();
  }

  blame(seat: Seat<T>, error: unknown): boolean {
    return this.source.blame((seat.engine as Share<T>).slot, error);
  }

  #seat(): Seat<T> | undefined {
    for (const share of this.#open) {
      if (share.seats.size < this.maxSharers && this.#takesSharers(share.slot)) return share.seat();
      this.#open.delete(share);
    }
    return undefined;
  }

  /** Not if it is due to retire, or if its balancer has moved to another tier: it would never be given back. */
  #takesSharers({ doom, expiresAt, engine }: Slot<T>): boolean {
    if (doom !== undefined || expiresAt <= now() || engine.state !== 'open') return false;
    if (!('roster' in this.source)) return true;
    const { members, serving } = this.source.roster;
    const duty = members.get(engine)?.duty;
    return duty === 'serving' || (duty === 'overflow' && serving?.peek() === undefined);
  }

  #serve(seat: Seat<T>): void {
    const waiter = this.#queue.first!;
    this.#queue.remove(waiter);
    waiter.resolve(new Loan(seat));
  }

  #advance(): void {
    const queue = this.#queue;
    for (let seat; queue.size > 0 && (seat = this.#seat()) !== undefined;) this.#serve(seat);
    const needed = queue.size === 0 ? 0 : Math.max(1, Math.ceil(queue.size / this.maxSharers));
    while (this.#requests.length > needed) this.#requests.pop()!.abort();
    while (this.#requests.length < needed) this.#request();
    if (queue.size === 0) queue.stopTimer();
  }

  #request(): void {
    const request = new AbortController();
    const answered = (): boolean =>
      !request.signal.aborted && this.#requests.splice(this.#requests.indexOf(request), 1).length > 0;
    this.#requests.push(request);
    // The deadlines are the callers' own.
    const terms = { timeout: 0, signal: request.signal, priority: this.#queue.first?.particulars?.priority };
    borrow<T, Loan<T>>(this.source, terms, true).then(
      (loan) => {
        answered();
        this.#divide(loan);
        this.#advance();
      },
      (error: unknown) => {
        if (!answered()) return;
        // Those that no other request covers: the last in line.
        const covered = this.#requests.length === 0 ? 0 : this.#requests.length * this.maxSharers;
        for (const waiter of this.#queue.inOrder().slice(covered)) this.#queue.reject(waiter, error);
        this.#advance();
      },
    );
  }

  #divide(loan: Loan<T>): void {
    if (this.#queue.size === 0 || Loan.isLost(loan)) return void loan.release();
    const share = new Share(loan, (changed) => {
      if (changed.seats.size === 0) this.#open.delete(changed);
      else this.#open.add(changed);
      if (this.#queue.size > 0) this.#advance();
    });
    while (this.#queue.size > 0 && share.seats.size < this.maxSharers) this.#serve(share.seat());
    this.#open.add(share);
  }
}
