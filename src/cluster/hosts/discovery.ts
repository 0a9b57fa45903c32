import { backgroundTimer, fairTimer, formatSpan, now } from '../../base/clock.js';
import { messageOf, TimeoutError, toError } from '../../base/errors.js';
import type { HostAddress } from '../options.js';

/** How many milliseconds a `hosts` function has before it is asked again. A later answer still counts. */
const TIMEOUT = 5000;

/** What discovery needs from its cluster. */
export interface DiscoveryListener {
  /** Whether there is no primary. */
  searching(): boolean;
  found(hosts: HostAddress[]): void;
  failed(): void;
}

/** Asks a `hosts` function, one call at a time. */
export class Discovery {
  /** Why the last call failed, and when. */
  failure: { error: Error; at: number } | undefined;
  #timer: NodeJS.Timeout | undefined;
  #askedAt = -Infinity;
  #answeredAt = -Infinity;
  /** Ends the deadline of the call that is under way. */
  #stopWaiting: (() => void) | undefined;
  #stopped = true;

  constructor(
    private readonly name: string,
    private readonly discover: () => Promise<HostAddress[]>,
    private readonly interval: number,
    private readonly listener: DiscoveryListener,
  ) {}

  start(): void {
    this.#stopped = false;
    this.#askWithin(0);
  }

  stop(): void {
    this.#stopped = true;
    clearTimeout(this.#timer);
    this.#stopWaiting?.();
    this.#stopWaiting = undefined;
  }

  /** There is no primary, or no list. */
  prompt(): void {
    this.#askWithin(Math.min(this.interval, this.#answeredAt === -Infinity ? 200 : 1000));
  }

  /** Asks once `spacing` milliseconds have passed since the last call. */
  #askWithin(spacing: number): void {
    if (this.#stopWaiting !== undefined || this.#stopped) return;
    clearTimeout(this.#timer);
    const delay = Math.max(0, this.#askedAt + spacing - now());
    this.#timer = backgroundTimer(() => this.#ask(), delay);
  }

  #ask(): void {
    const askedAt = (this.#askedAt = now());
    const conclude = (error?: Error): void => {
      if (this.#stopWaiting !== stopWaiting) return;
      stopWaiting();
      this.#stopWaiting = undefined;
      if (error !== undefined) this.#fail(error);
      if (this.listener.searching()) this.#askWithin(Math.min(this.interval, 1000));
      else this.#askWithin(this.interval * (0.9 + Math.random() / 10));
    };
    const late = `The hosts function timed out after ${formatSpan(TIMEOUT)}`;
    const stopWaiting = (this.#stopWaiting = fairTimer(() => conclude(new TimeoutError('check', late)), TIMEOUT));
    const take = (hosts: HostAddress[]): void => {
      if (!this.#stopped && askedAt >= this.#answeredAt) {
        this.#answeredAt = askedAt;
        this.failure = undefined;
        this.listener.found(hosts);
      }
      conclude();
    };
    this.discover().then(take, (thrown: unknown) => conclude(toError(thrown)));
  }

  #fail(error: Error): void {
    const isNews = messageOf(error) !== this.failure?.error.message;
    this.failure = { error, at: now() };
    if (isNews && this.#answeredAt > -Infinity) {
      const message = `${this.name} keeps its last list of hosts: ${messageOf(error)}`;
      process.emitWarning(message, { code: 'SPILLWAY_DISCOVERY' });
    }
    this.listener.failed();
  }
}
