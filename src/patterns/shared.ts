import { balancerBackendOf, type Balancer, type BalancerBackend } from '../balancer/internal.js';
import type { Callback } from '../base/callbacks.js';
import { now } from '../base/clock.js';
import type { Closing } from '../base/closing.js';
import { bound, invalid, readOptions, type Numeric } from '../base/input.js';
import { List } from '../base/list.js';
import { backendOf, Loan, NOT_QUEUED, performBorrow, performUse, priorityOf } from '../pool/internal.js';
import type { AcquireOptions, Lease, Pool, PoolBackend, ResourceSource, Slot, Task } from '../pool/internal.js';
import type { Waiter, WaitQueue, WaitSettings } from '../pool/internal.js';
import { SharedLoan, type Share } from './shared-loan.js';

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
  const backend = backendOf<T>(source) ?? balancerBackendOf<T>(source);
  if (backend === undefined) throw invalid('The first argument of shared', source, 'a Pool or a Balancer');
  const { maxSharers = Infinity } = readOptions<{ maxSharers: number }>('shared', options, { maxSharers: bound(1) });
  const shares = new ShareSource(backend, maxSharers);
  return {
    lease: (given?: unknown, callback?: unknown) => performBorrow(shares, 'lease', given, callback),
    use: (task: unknown, given?: unknown, callback?: unknown) => performUse(shares, task, given, callback),
  };
}

/** The place of some sharers in the backend's queue. */
interface LoanRequest {
  previous: LoanRequest | undefined;
  next: LoanRequest | undefined;
  readonly waiter: Waiter;
}

/** Gives callers shares in the loans that it has, and borrows from the backend for those left over. */
class ShareSource<T> implements ResourceSource<T> {
  readonly closing: Closing;
  /** The loans that can take another sharer, as far as is known. */
  readonly #open = new Set<SharedLoan<T>>();
  readonly #queue: WaitQueue;
  /** Just enough to serve the whole queue. The oldest is first. */
  readonly #requests = new List<LoanRequest>();

  constructor(
    private readonly backend: PoolBackend<T> | BalancerBackend<T>,
    private readonly maxSharers: number,
  ) {
    this.closing = backend.closing;
    this.#queue = backend.queue.sibling(() => this.#withdrawSurplus());
  }

  take(): Share<T> | undefined {
    return this.#queue.size === 0 ? this.#share() : undefined;
  }

  wait(waiter: Waiter, settings: WaitSettings | undefined): void {
    const queue = this.#queue;
    const covered = queue.size < this.#covered;
    const refusal = covered && this.closing.state === 'open' ? undefined : this.backend.refusal(settings);
    if (refusal !== undefined) return waiter.reject(refusal);
    queue.add(waiter, settings);
    // The deadlines are the callers' own.
    if (!covered) this.#request({ timeout: 0, priority: priorityOf(queue.first!), resumes: settings?.resumes });
  }

  blame(share: Share<T>, error: unknown): boolean {
    return this.backend.blame(share.slot, error);
  }

  /** How many waiters the requests will serve. */
  get #covered(): number {
    return this.#requests.size === 0 ? 0 : this.#requests.size * this.maxSharers;
  }

  #share(): Share<T> | undefined {
    for (const loan of this.#open) {
      if (loan.size < this.maxSharers && this.#takesSharers(loan.slot)) return loan.add();
      this.#open.delete(loan);
    }
    return undefined;
  }

  /** Not if it is due to retire, or if its balancer has moved to another tier: it would never be given back. */
  #takesSharers(slot: Slot<T>): boolean {
    const { backend } = this;
    if (slot.state !== 'lent' || slot.retireReason !== undefined || slot.expiresAt <= now()) return false;
    return this.closing.state === 'open' && (!('table' in backend) || backend.table.isInUse(slot));
  }

  #serve(share: Share<T>): void {
    const waiter = this.#queue.first!;
    this.#queue.remove(waiter);
    waiter.resolve(new Loan(share));
    if (this.#queue.size === 0) this.#queue.stopTimer();
  }

  #request(settings: WaitSettings): void {
    const queue = this.#queue;
    const resolve = (loan: Loan<T>): void => {
      this.#requests.remove(request);
      const shared = new SharedLoan(loan, this.#shrunk);
      while (queue.size > 0 && shared.size < this.maxSharers) this.#serve(shared.add());
      if (shared.size < this.maxSharers) this.#open.add(shared);
    };
    const reject = (error: unknown): void => {
      this.#requests.remove(request);
      while (queue.size > this.#covered) queue.reject(queue.first!, error);
      if (queue.size === 0) queue.stopTimer();
    };
    const waiter = {
      previous: undefined,
      next: undefined,
      extras: undefined,
      arrival: 0,
      since: NOT_QUEUED,
      wantsLease: true,
      resolve,
      reject,
    };
    const request: LoanRequest = { previous: undefined, next: undefined, waiter };
    this.#requests.push(request);
    this.backend.wait(waiter, settings);
  }

  readonly #shrunk = (loan: SharedLoan<T>): void => {
    if (loan.size === 0) return void this.#open.delete(loan);
    this.#open.add(loan);
    for (let share; this.#queue.size > 0 && (share = this.#share()) !== undefined;) this.#serve(share);
    this.#withdrawSurplus();
  };

  /** All at once, or the backend could answer a request that nobody is left for. */
  #withdrawSurplus(): void {
    const { size } = this.#queue;
    const needed = size === 0 ? 0 : Math.max(1, Math.ceil(size / this.maxSharers));
    const surplus: Waiter[] = [];
    while (this.#requests.size > needed) {
      surplus.push(this.#requests.last!.waiter);
      this.#requests.remove(this.#requests.last!);
    }
    if (size === 0) this.#queue.stopTimer();
    if (surplus.length > 0) this.backend.queue.withdraw(surplus);
  }
}
