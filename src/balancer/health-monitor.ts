import { retryWithBackoff } from '../base/backoff.js';
import { backgroundTimer, now } from '../base/clock.js';
import { DEFAULT_CHECK_INTERVAL, type Policy } from './options.js';

/** The first probe comes about this many milliseconds after a fall. */
const FIRST_PROBE = 50;

/** The server whose health is judged. */
export interface HealthTarget {
  /** Whether it is checked while it is up. */
  readonly checked: boolean;
  /** Runs one check or probe. Gives the error if it fails; never rejects. */
  examine(signal: AbortSignal): Promise<Error | undefined>;
  /** Whether there is nothing else to serve from, so that one passed probe is enough. */
  isLastResort(): boolean;
  fell(cause: Error): void;
  rose(): void;
}

/** The rule that calls a server down or up, and the schedule of its checks and probes, which run one at a time. */
export class HealthMonitor {
  up = true;
  /** When `up` last changed. For people to read; no deadline depends on it. */
  since = new Date();
  lastError: Error | undefined;
  readonly #target: HealthTarget;
  readonly #policy: Pick<Policy, 'checkInterval' | 'fall' | 'rise'>;
  readonly #stopped = new AbortController();
  /** The results in a row that speak against `up`. */
  #streak = 0;
  /** Rises when a failure is reported from outside, which outdates the examination in flight. */
  #epoch = 0;
  /** When the last examination began. Intervals count from there, so that a timeout does not add to them. */
  #examinedAt = 0;
  #examination: Promise<void> | undefined;
  #cancel: (() => void) | undefined;

  constructor(target: HealthTarget, policy: Pick<Policy, 'checkInterval' | 'fall' | 'rise'>) {
    this.#target = target;
    this.#policy = policy;
  }

  start(): void {
    this.#schedule(0);
  }

  stop(): void {
    this.#cancel?.();
    this.#stopped.abort();
  }

  markDown(cause: Error): void {
    this.lastError = cause;
    this.#streak = 0;
    this.#epoch++;
    if (this.up) this.#flip(cause);
  }

  /** Examines the server now, or joins the examination in flight. */
  examine(): Promise<void> {
    if (this.#stopped.signal.aborted) return Promise.resolve();
    const epoch = this.#epoch;
    if (this.#examination === undefined) this.#examinedAt = now();
    return (this.#examination ??= this.#target.examine(this.#stopped.signal).then((error) => {
      this.#examination = undefined;
      if (epoch === this.#epoch && !this.#stopped.signal.aborted) this.#record(error);
    }));
  }

  #record(error: Error | undefined): void {
    this.lastError = error ?? this.lastError;
    this.#streak = this.up === (error === undefined) ? 0 : this.#streak + 1;
    const needed = this.up ? this.#policy.fall : this.#target.isLastResort() ? 1 : this.#policy.rise;
    if (this.#streak >= needed) this.#flip(error);
    else if (this.up) this.#schedule(this.#examinedAt + this.#policy.checkInterval - now());
  }

  #flip(cause: Error | undefined): void {
    this.up = cause === undefined;
    this.since = new Date();
    this.#streak = 0;
    this.#schedule(this.#policy.checkInterval);
    if (cause === undefined) this.#target.rose();
    else this.#target.fell(cause);
  }

  #schedule(delay: number): void {
    this.#cancel?.();
    this.#cancel = undefined;
    if (this.#stopped.signal.aborted) return;
    if (!this.up) {
      const max = this.#policy.checkInterval || DEFAULT_CHECK_INTERVAL;
      const isOverdue = (): boolean => !this.up && !this.#stopped.signal.aborted && now() - this.#examinedAt >= max;
      const probe = async (): Promise<boolean> => {
        await this.examine();
        // One that took a whole interval has done the waiting, but the event loop must still get its turn.
        while (isOverdue()) {
          await new Promise<void>((resolve) => backgroundTimer(resolve, 1));
          if (isOverdue()) await this.examine();
        }
        return false;
      };
      this.#cancel = retryWithBackoff(probe, { min: Math.min(FIRST_PROBE, max), max, factor: 2 });
    } else if (this.#target.checked && this.#policy.checkInterval > 0) {
      const timer = backgroundTimer(() => void this.examine(), Math.max(0, delay));
      this.#cancel = () => clearTimeout(timer);
    }
  }
}
