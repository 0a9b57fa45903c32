import createDebug from 'debug';
import { formatSpan, keepAlive, now } from '../base/clock.js';
import { Closing } from '../base/closing.js';
import { emitSafely } from '../base/emitter.js';
import { ClosedError, messageOf, TimeoutError, UnavailableError } from '../base/errors.js';
import { badInput } from '../base/input.js';
import { Line, type Counter, type LineTerms } from './line.js';
import type { LeaseSettings } from './options.js';
import { Store } from './store.js';
import { Tenure, type Landlord } from './tenure.js';

const debug = createDebug('spillway:leases');

/** What one process knows of its `LeasePool`, and totals since that was made. */
export interface LeasePoolStats {
  /** The resources in the set. */
  size: number;
  /** Those that this process holds. */
  lent: number;
  waiting: number;
  acquired: number;
  /** Leases that expired or were lost. */
  revoked: number;
  /** Waits that reached their deadline. */
  timeouts: number;
  /** `fail` events. */
  failures: number;
}

/** The inside of a `LeasePool`: the set, the leases that this process holds, and the way to a new one. */
export class Office<T> implements Counter, Landlord {
  readonly label: string;
  readonly store: Store;
  readonly closing = new Closing({ advance: () => this.changed(), force: () => this.#cutShort() });
  readonly #line: Line;
  readonly #resources = new Map<string, T>();
  readonly #tenures = new Map<string, Tenure<T>>();
  readonly #totals = { acquired: 0, revoked: 0, timeouts: 0, failures: 0 };
  /** The calls to the store that a drain waits for. */
  #errands = 0;
  #reportDue = false;
  #reported = '';

  constructor(
    private readonly settings: LeaseSettings<T>,
    private readonly emitter: object,
  ) {
    this.label = `LeasePool "${settings.name}"`;
    this.store = new Store(settings.driver, this.label, settings.driverTimeout, (error) => {
      this.#totals.failures++;
      debug('%s', messageOf(error));
      emitSafely(emitter, 'fail', error);
      this.changed();
    });
    this.#line = new Line(settings.acquisitionTimeout, settings.driver, this);
    for (const resource of settings.resources) this.add(resource);
    this.#reported = JSON.stringify(this.stats());
  }

  add(resource: T): void {
    const key = this.settings.keyOf(resource);
    // The key is not quoted: where resources are their own keys, it may be a secret.
    if (this.#resources.has(key))
      throw badInput(`${this.label} has a resource with that key already. Each needs its own`);
    this.settings.ttlOf(resource);
    this.#resources.set(key, resource);
    this.#line.wake();
  }

  remove(resource: T): boolean {
    this.changed();
    return this.#resources.delete(this.settings.keyOf(resource));
  }

  stats(): LeasePoolStats {
    return { size: this.#resources.size, lent: this.#tenures.size, waiting: this.#line.queue.size, ...this.#totals };
  }

  async lease(terms: LineTerms): Promise<Tenure<T>> {
    this.#assertOpen();
    terms.signal?.throwIfAborted();
    return this.#line.join(terms) as Promise<Tenure<T>>;
  }

  async tryLease(ttl: number | undefined): Promise<Tenure<T> | undefined> {
    await this.#line.settled();
    this.#assertOpen();
    let tenure: Tenure<T> | undefined;
    if (this.#line.blocked && this.store.failure !== undefined) throw this.store.failure;
    if (!this.#line.blocked) await keepAlive(this.attempt(ttl, (lease) => Boolean((tenure = lease as Tenure<T>))));
    return tenure;
  }

  async attempt(ttl: number | undefined, deliver: (lease: unknown) => boolean): Promise<number | undefined> {
    const { order, ttlOf } = this.settings;
    const unheld = [...this.#resources].filter(([key]) => !this.#tenures.has(key));
    const candidates = unheld.map(([key, resource]) => ({ key, ttl: ttl ?? ttlOf(resource) }));
    if (candidates.length === 0) return Infinity;
    if (order === 'random') shuffle(candidates);

    this.#errands++;
    try {
      const grant = await this.store.acquire({ candidates, order: order === 'lru' ? order : 'given' });
      if (typeof grant === 'number') return grant;
      const { key } = grant;
      const span = candidates.find((candidate) => candidate.key === key)!.ttl;
      const until = grant.askedAt + (span || Infinity);
      if (!this.#resources.has(key) || this.closing.forced || until <= now()) {
        await this.store.release(grant, until);
        return 0;
      }
      // Only a store that has lost its data grants what this process holds.
      if (this.#tenures.has(key)) Tenure.revoke(this.#tenures.get(key)!, 'was lost');
      const tenure = new Tenure(this.#resources.get(key)!, grant, span, this);
      this.#tenures.set(key, tenure);
      debug('%s: leased a resource, token %d', this.label, grant.token);
      if (deliver(tenure)) this.#totals.acquired++;
      else await tenure.release();
      return undefined;
    } finally {
      this.#errands--;
      this.changed();
    }
  }

  isPassing(error: unknown): boolean {
    return error instanceof UnavailableError;
  }

  timedOut(timeout: number): Error {
    this.#totals.timeouts++;
    const { failure } = this.store;
    const { size, lent } = this.stats();
    let why = size === 0 ? 'it has no resources' : `all ${size} are leased, ${lent} of them by this process`;
    if (failure !== undefined) why = failure.message.replace(`${this.label}: `, '');
    else if (!this.#line.blocked) why = 'the store has not answered yet';
    return new TimeoutError('acquire', `${this.label}: lease timed out after ${formatSpan(timeout)}: ${why}`, failure);
  }

  ended(key: string, lost: boolean, freed: Promise<unknown>): void {
    debug('%s: a lease was %s', this.label, lost ? 'revoked' : 'released');
    this.#tenures.delete(key);
    if (lost) this.#totals.revoked++;
    this.#errands++;
    this.changed();
    void freed.then(() => {
      this.#errands--;
      this.#line.wake();
    });
  }

  /** Emits `stats` and ends a drain, once the change in progress is whole. */
  changed(): void {
    if (this.#reportDue) return;
    this.#reportDue = true;
    queueMicrotask(() => {
      this.#reportDue = false;
      const stats = this.stats();
      if (this.#reported !== (this.#reported = JSON.stringify(stats))) emitSafely(this.emitter, 'stats', stats);
      if (this.closing.state !== 'draining' || this.#tenures.size + this.#line.queue.size + this.#errands > 0) return;
      this.#line.stop();
      this.store.stop();
      this.closing.finish();
    });
  }

  #assertOpen(): void {
    if (this.closing.state !== 'open') throw new ClosedError(`${this.label} is ${this.closing.state}`);
  }

  #cutShort(): void {
    this.#line.queue.rejectAll(() => new ClosedError(`${this.label} was drained`));
    for (const tenure of this.#tenures.values()) Tenure.revoke(tenure, 'was ended by a drain');
  }
}

function shuffle(items: unknown[]): void {
  for (let last = items.length - 1; last > 0; last--) {
    const other = Math.floor(Math.random() * (last + 1));
    [items[last], items[other]] = [items[other], items[last]];
  }
}
