import type { EventEmitter } from 'node:events';
import { HealthMonitor as Health, type HealthTarget as Patient } from '../balancer/health-monitor.js';
import { backgroundTimer, now } from '../base/clock.js';
import { ClosedError, toError } from '../base/errors.js';
import { withDeadline } from '../base/hooks.js';
import type { Pool } from '../pool/pool.js';
import type { Connector } from './connector.js';
import type { Address, Observation } from './driver.js';
import { nameOf, type Plan } from './options.js';
import { Watch } from './watch.js';

/** Prompted checks are at least this many milliseconds apart. */
const PROMPT_SPACING = 50;

/** What a host needs from its cluster. */
export interface Overseer<C extends EventEmitter> {
  /** Whether the cluster has no primary. */
  readonly leaderless: boolean;
  /** What is known of some host has changed. */
  review(): void;
  observed(host: Host<C>, observation: Observation): void;
  /** A check has failed. `fell` follows if that takes the host down. */
  failed(host: Host<C>, error: Error): void;
  fell(host: Host<C>, cause: Error): void;
  rose(host: Host<C>): void;
  /** The host answers new connections, and has left those opened before a time silent for `revokeAfter`. */
  stranded(host: Host<C>, openedBefore: number): void;
  /** A pool that has connections to the host. */
  poolOf(host: Host<C>): Pool<C> | undefined;
}

/** One server: what is known of it, and when it is asked again. */
export class Host<C extends EventEmitter> implements Patient {
  readonly name: string;
  readonly checked = true;
  readonly health: Health;
  /** What it said at its last passed check. */
  observation: Observation | undefined;
  /** When that check began. */
  observedAt = -Infinity;
  /** When it was first seen writable, since it was last seen otherwise. */
  writableSince = Infinity;
  /** Why its last check failed; `undefined` if that passed. */
  failure: Error | undefined;
  /** Whether it has ever accepted a socket. */
  reached = false;
  readonly #watch: Watch<C>;
  #promptTimer: NodeJS.Timeout | undefined;
  #promptedAgain = false;

  constructor(
    readonly address: Address & { priority: number },
    private readonly plan: Plan,
    private readonly connector: Connector<C>,
    private readonly overseer: Overseer<C>,
  ) {
    this.name = nameOf(address);
    this.#watch = new Watch(this, plan, connector, overseer);
    this.health = new Health(this, plan.policy);
  }

  /** Whether its first check is over. */
  get known(): boolean {
    return this.observation !== undefined || this.failure !== undefined;
  }

  get up(): boolean {
    return this.health.up && this.observation !== undefined;
  }

  /** Checks it now, because something suggests that it has failed or changed its role. */
  prompt(): void {
    if (!this.health.up) return;
    this.#promptedAgain = this.#promptTimer !== undefined;
    if (this.#promptedAgain) return;
    void this.health.examine();
    this.#promptTimer = backgroundTimer(() => {
      this.#promptTimer = undefined;
      if (this.#promptedAgain) this.prompt();
    }, PROMPT_SPACING);
  }

  async stop(): Promise<void> {
    this.health.stop();
    clearTimeout(this.#promptTimer);
    await this.#watch.close();
  }

  async examine(stopped: AbortSignal): Promise<Error | undefined> {
    const { driver } = this.connector;
    const startedAt = now();
    const attempt = new AbortController();
    const deadline = {
      owner: this.name,
      phase: 'check',
      timeout: this.plan.policy.checkTimeout,
      signal: stopped,
    } as const;
    try {
      const observation = await withDeadline(this.#watch.observe(attempt.signal), deadline);
      this.writableSince = observation.writable ? Math.min(this.writableSince, now()) : Infinity;
      this.observation = observation;
      this.observedAt = startedAt;
      this.failure = undefined;
      this.overseer.observed(this, observation);
    } catch (thrown) {
      const error = stopped.aborted ? new ClosedError('The cluster has ended') : toError(thrown);
      attempt.abort(error);
      // A server that has no room for the spare connection is alive, and its other connections work.
      this.failure = this.up && driver.classify(error) === 'full' ? undefined : error;
    }
    this.overseer.review();
    if (this.failure !== undefined && !stopped.aborted) this.overseer.failed(this, this.failure);
    return this.failure;
  }

  isLastResort(): boolean {
    return this.overseer.leaderless;
  }

  fell(cause: Error): void {
    this.overseer.fell(this, cause);
  }

  rose(): void {
    this.overseer.rose(this);
  }
}
