import type { EventEmitter } from 'node:events';
import { Health, type Patient } from '../../balancer/health.js';
import { backgroundTimer, now } from '../../pool/clock.js';
import { ClosedError, toError } from '../../pool/errors.js';
import { withDeadline } from '../../pool/hooks.js';
import type { Connector } from './connector.js';
import type { Address, Observation } from './driver.js';
import { nameOf, type Plan } from './options.js';

/** Prompted checks are at least this many milliseconds apart. */
const PROMPT_SPACING = 50;

/** What a host needs from its cluster. */
export interface Overseer<C extends EventEmitter> {
  /** Whether the cluster has no primary. */
  readonly leaderless: boolean;
  /** What is known of some host has changed. */
  review(): void;
  observed(host: Host<C>, observation: Observation): void;
  fell(host: Host<C>, cause: Error): void;
  rose(host: Host<C>): void;
}

/** One server, and the watch that is kept on it over a spare connection. */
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
  #spare: C | undefined;
  #promptTimer: NodeJS.Timeout | undefined;
  #promptedAgain = false;

  constructor(
    readonly address: Address & { priority: number },
    private readonly plan: Plan,
    private readonly connector: Connector<C>,
    private readonly overseer: Overseer<C>,
  ) {
    this.name = nameOf(address);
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
    await this.#dropSpare();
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
      const observation = await withDeadline(this.#observe(attempt.signal), deadline);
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
    // The name may have moved to a new primary, which only a new connection would show.
    if (this.overseer.leaderless && this.known) void this.#dropSpare();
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

  async #observe(signal: AbortSignal): Promise<Observation> {
    const { connector } = this;
    const spare = this.#spare ?? (await this.#openSpare(signal));
    signal.addEventListener('abort', () => {
      if (this.#spare === spare) this.#spare = undefined;
      connector.cut(spare, signal.reason);
    });
    return connector.driver.observe(spare, this.plan.maxLag > 0);
  }

  async #openSpare(signal: AbortSignal): Promise<C> {
    const spare = await this.connector.open(this.address, signal, { onReached: () => (this.reached = true) });
    if (signal.aborted) this.connector.cut(spare, signal.reason);
    signal.throwIfAborted();
    const died = (): void => {
      if (this.#spare !== spare) return;
      void this.#dropSpare();
      this.prompt();
    };
    return (this.#spare = spare.on('error', died).on('end', died));
  }

  async #dropSpare(): Promise<void> {
    const spare = this.#spare;
    this.#spare = undefined;
    if (spare !== undefined) await this.connector.close(spare, 500);
  }
}
