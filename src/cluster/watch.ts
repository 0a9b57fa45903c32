import type { EventEmitter } from 'node:events';
import { fairTimer, now } from '../base/clock.js';
import { ClosedError, TimeoutError } from '../base/errors.js';
import type { Connector } from './connector.js';
import type { Observation } from './driver.js';
import type { Host, Overseer } from './host.js';
import type { Plan } from './options.js';

/** The spare connection over which a host is asked about itself. */
export class Watch<C extends EventEmitter> {
  #spare: C | undefined;
  /** Ends the wait for a spare connection that went silent. */
  #dismissCanary: (() => void) | undefined;

  constructor(
    private readonly host: Host<C>,
    private readonly plan: Plan,
    private readonly connector: Connector<C>,
    private readonly overseer: Overseer<C>,
  ) {}

  /** `signal` is aborted when the check has failed, whatever the reason. */
  async observe(signal: AbortSignal): Promise<Observation> {
    const { connector } = this;
    try {
      // With no primary, the name may have moved to a new one, which only a new connection would show.
      if (this.#spare === undefined || this.overseer.leaderless) await this.#connect(signal);
    } catch (error) {
      if (connector.driver.classify(error as Error) !== 'full') {
        void this.#drop();
        throw error;
      }
      if (this.#spare === undefined) return this.#observeThroughPool(error, signal);
    }
    const spare = this.#spare!;
    const askedAt = now();
    const answer = this.#ask(spare);
    signal.addEventListener('abort', () => {
      if (this.#spare === spare) this.#spare = undefined;
      const silent = signal.reason instanceof TimeoutError && this.plan.policy.revokeAfter > 0;
      if (silent && this.#dismissCanary === undefined) this.#keepAsCanary(spare, answer, askedAt);
      else connector.cut(spare, signal.reason);
    });
    return answer;
  }

  async close(): Promise<void> {
    this.#dismissCanary?.();
    await this.#drop();
  }

  #ask(connection: C): Promise<Observation> {
    return this.connector.driver.observe(connection, this.plan.maxLag > 0);
  }

  async #connect(signal: AbortSignal): Promise<void> {
    const { connector, host } = this;
    const spare = await connector.open(host.address, signal, { onReached: () => (host.reached = true) });
    if (signal.aborted) connector.cut(spare, signal.reason);
    signal.throwIfAborted();
    const died = (): void => {
      if (this.#spare !== spare) return;
      void this.#drop();
      host.prompt();
    };
    void this.#drop();
    this.#spare = spare.on('error', died).on('end', died);
  }

  /** A server with no room for a spare connection may still be promoted. If its pool is busy too, `full` stands. */
  async #observeThroughPool(full: unknown, signal: AbortSignal): Promise<Observation> {
    const pool = this.overseer.poolOf(this.host);
    const lease = await pool
      ?.lease({ priority: -1, timeout: this.plan.policy.checkTimeout / 2, signal })
      .catch(() => {});
    if (lease === undefined) throw full;
    signal.addEventListener('abort', () => void lease.destroy());
    return this.#ask(lease.resource).finally(() => lease.release());
  }

  /**
   * A host may come back and leave its old connections silent for ever, as after a change of route. Their queries
   * look merely slow, but this one is known to be quick, so its answer tells whether they can still get theirs.
   */
  #keepAsCanary(spare: C, answer: Promise<unknown>, askedAt: number): void {
    const { revokeAfter, checkInterval } = this.plan.policy;
    const judge = (): void => {
      if (!this.host.up || this.host.failure !== undefined) return void (cancel = fairTimer(judge, checkInterval));
      dismiss();
      this.overseer.stranded(this.host, askedAt);
    };
    let cancel = fairTimer(judge, revokeAfter);
    const dismiss = (): void => {
      if (this.#dismissCanary === dismiss) this.#dismissCanary = undefined;
      cancel();
      this.connector.cut(spare, new ClosedError('The check is over'));
    };
    this.#dismissCanary = dismiss;
    answer.then(dismiss, dismiss);
  }

  async #drop(): Promise<void> {
    const spare = this.#spare;
    this.#spare = undefined;
    if (spare !== undefined) await this.connector.close(spare);
  }
}
