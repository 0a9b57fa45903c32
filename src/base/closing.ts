import { fairTimer, keepAlive } from './clock.js';
import { duration, flag, readOptions, type Duration } from './input.js';

/** The options of `drain` and `shutdown`. */
export interface DrainOptions {
  /** Turns to `force` after this long. Default: 0 ms, wait for every loan. */
  timeout?: Duration;
  /** Rejects the waiters and revokes the loans now. Default: `false`. */
  force?: boolean;
}

/** Whether callers are taken, the last ones are being served, or everything is over. */
export type PoolState = 'open' | 'draining' | 'closed';

/** The way from `open` to `closed`. It may be asked for many times, and the most urgent request wins. */
export class Closing {
  state: PoolState = 'open';
  /** Whether the waiters have been rejected and the loans revoked. */
  forced = false;
  /** The callers that were taken and have not begun their work. One may have to queue again, so owners wait for 0. */
  expected = 0;
  readonly #cancels: Array<() => void> = [];
  readonly #waiting: Array<() => void> = [];

  /**
   * `advance` moves the owner along, and must lead to `finish`. `force` makes it stop waiting for its callers.
   */
  constructor(private readonly steps: { advance(): void; force(): void }) {}

  /** Whether a caller may queue. One that is `returning` was taken before, and is still owed a resource. */
  admits(returning: boolean): boolean {
    return this.state === 'open' || (returning && this.state === 'draining' && !this.forced);
  }

  /** An `expected` caller has begun its work, failed, or queued again. */
  arrived(): void {
    if (--this.expected === 0 && this.state === 'draining') this.steps.advance();
  }

  /** Checks the options of the method named `method`, and acts on them. Resolves when closed. */
  request(method: string, options: unknown): Promise<void> {
    const { timeout, force } = readOptions(method, options, { timeout: duration, force: flag });
    if (this.state === 'closed') return Promise.resolve();
    if (timeout) this.#cancels.push(fairTimer(() => this.#force(), timeout as number));
    return keepAlive(this.begin(force === true));
  }

  /** Starts closing on the library's own account, so without holding the process. Resolves when closed. */
  begin(force = false): Promise<void> {
    if (this.state === 'closed') return Promise.resolve();
    const closed = new Promise<void>((resolve) => this.#waiting.push(resolve));
    this.state = 'draining';
    if (force) this.#force();
    else this.steps.advance();
    return closed;
  }

  finish(): void {
    this.state = 'closed';
    for (const cancel of this.#cancels) cancel();
    for (const resolve of this.#waiting) resolve();
  }

  #force(): void {
    if (this.forced) return;
    this.forced = true;
    this.steps.force();
    this.steps.advance();
  }
}
