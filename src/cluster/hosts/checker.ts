import type { EventEmitter } from 'node:events';
import { backgroundTimer, fairTimer, formatSpan, now } from '../../base/clock.js';
import { inBackground } from '../../base/context.js';
import { ClosedError, isError, TimeoutError, toError } from '../../base/errors.js';
import type { Lease } from '../../pool/internal.js';
import type { Connection } from './connection.js';
import type { Connector } from './connector.js';
import { isLoss, type Observation } from '../driver.js';
import type { HostState } from '../decisions/host-state.js';
import type { ClusterConfig } from '../options.js';

/** Prompted checks are at least this many milliseconds apart. */
const PROMPT_SPACING = 50;
/** The milliseconds between checks while callers are waiting for a change. */
const URGENT_INTERVAL = 100;
/** How often an unused host is asked for a login, to learn that it is shutting down. */
const IDLE_LOGIN_INTERVAL = 8000;

/** What a checker needs from its host. */
export interface CheckListener<C> {
  passed(observation: Observation, askedAt: number): void;
  /** As the arguments of `HostState.fail`. */
  failed(error: Error, alive: boolean, unanswered: number): void;
  /** The host answers on new connections, and has left a question from this time open for `revokeAfter`. */
  stranded(askedAt: number): void;
  /** Whether callers are waiting for a host to change. */
  urgent(): boolean;
  /** After how many milliseconds to connect anew, since the name may have moved to a primary. */
  renewAfter(): number;
  /** Whether callers are waiting for a connection to this host. */
  awaited(): boolean;
  /** A pooled connection, for when the checks can have none of their own. */
  borrow(): Promise<Lease<Connection<C>> | undefined>;
}

/**
 * Asks one host about itself, over a connection of its own. A check that times out leaves its question open, since a
 * late answer still counts; later checks add logins, since the old path may be dead.
 */
export class HostChecker<C extends EventEmitter> {
  #connection: Connection<C> | undefined;
  /** The open questions, oldest first. */
  readonly #questions = new Map<Connection<C>, { askedAt: number; lease?: Lease<Connection<C>> }>();
  /** The logins under way, each with when it began. */
  readonly #logins = new Map<AbortController, number>();
  #loginAt = -Infinity;
  #running = false;
  #startedAt = -Infinity;
  #stopTimer: (() => void) | undefined;
  #stopped = true;
  #prompted = false;
  /** Whether it has left its place on the server to a caller, who has yet to take it. */
  #yielding = false;
  /** When it last held that place, or had a login under way that might take it. */
  #inTheWayAt = -Infinity;
  /** Each hears whether a check passed: the one that is running, or the one after it. */
  #listeners: Array<(passed: boolean) => void> = [];
  #nextListeners: Array<(passed: boolean) => void> = [];

  constructor(
    private readonly host: HostState,
    private readonly connector: Connector<C>,
    private readonly config: ClusterConfig,
    private readonly listener: CheckListener<C>,
  ) {}

  /** The client of the checks, for other quick questions. */
  get client(): C | undefined {
    return this.#connection?.client;
  }

  get connection(): Connection<C> | undefined {
    return this.#connection;
  }

  /** Whether callers have yet to get a login that the checks were not in the way of. A server frees a place late. */
  get obstructs(): boolean {
    if (!this.#roomWanted) return false;
    const { refusal, patience } = this.host;
    return this.#yielding
      ? (refusal?.askedAt ?? -Infinity) <= this.#inTheWayAt + patience
      : this.#connection !== undefined;
  }

  /** A pool has got a connection, so the checks need leave no room for one. */
  stopYielding(): void {
    this.#yielding = false;
  }

  start(): void {
    this.#stopped = false;
    this.#schedule(0);
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    this.#running = false;
    this.#stopTimer?.();
    for (const listener of [...this.#listeners.splice(0), ...this.#nextListeners.splice(0)]) listener(false);
    await this.#disconnect();
  }

  async #disconnect(): Promise<void> {
    const reason = new ClosedError('The checks have stopped');
    for (const login of this.#logins.keys()) login.abort(reason);
    const asked = [...this.#questions.keys()].filter((each) => each !== this.#connection);
    for (const connection of asked) this.#withdraw(connection);
    this.#questions.clear();
    await this.#drop();
  }

  /** Checks soon, because something suggests that the host has failed or changed its role. */
  prompt(): void {
    if (this.#running) this.#prompted = true;
    else this.#schedule(this.#startedAt + PROMPT_SPACING - now());
  }

  /** Checks soon, unless a check is running. */
  hurry(): void {
    if (!this.#running) this.prompt();
  }

  /** Checks now, unless a check is running. */
  ping(): void {
    if (!this.#running) this.#schedule(0);
  }

  /** Whether the first check that begins after this call passes. */
  verify(): Promise<boolean> {
    if (this.#stopped) return Promise.resolve(false);
    return new Promise((resolve) => {
      this.#nextListeners.push(resolve);
      this.ping();
    });
  }

  /** The name leads to a later primary than the one that the checks are talking to. */
  reconnect(): void {
    if (this.#logins.size === 0) inBackground(() => void this.#logIn('renew'));
  }

  #schedule(delay: number): void {
    if (this.#stopped) return;
    this.#stopTimer?.();
    inBackground(() => {
      if (delay <= 0) return this.#begin();
      const timer = backgroundTimer(() => this.#begin(), delay);
      this.#stopTimer = () => clearTimeout(timer);
    });
  }

  #begin(): void {
    const { host } = this;
    const { checkTimeout, revokeAfter } = this.config.policy;
    const time = (this.#startedAt = now());
    if (this.#makesRoom()) return this.#schedule(URGENT_INTERVAL);
    this.#running = true;
    this.#prompted = false;
    this.#listeners.push(...this.#nextListeners.splice(0));
    this.#stopTimer = checkTimeout > 0 ? fairTimer(() => this.#timedOut(), checkTimeout) : undefined;

    const connection = this.#connection;
    if (connection !== undefined && !this.#questions.has(connection)) {
      void this.#ask(connection);
      const reason = this.#logins.size === 0 && this.#reasonToLogIn(time);
      if (reason) void this.#logIn(reason);
      return;
    }
    const since = this.#askingSince(true);
    if (since === Infinity) return void this.#logIn('check');
    // Spaced further as a silence goes on, but closely enough for a sign of life to come before `revokeAfter`.
    const spacing = Math.max(host.latency.patience / 2, Math.min((time - since) / 5, revokeAfter / 2 || 3000, 3000));
    const last = Math.max(this.#loginAt, since, this.connector.progressAt);
    if (time - last >= Math.max(spacing, checkTimeout * 0.9)) void this.#logIn('check');
    if (this.#questions.size === 0) void this.#askThroughPool();
  }

  /** The checks must not hold the last connection that a server allows, while callers have none. */
  #makesRoom(): boolean {
    const { connector } = this;
    if (!this.#roomWanted) return (this.#yielding = false);
    if (this.#connection !== undefined || (this.#yielding && connector.lingers)) this.#inTheWayAt = now();
    if (this.#connection === undefined) return this.#yielding;
    void this.#disconnect().then(() => connector.forgetRefusal());
    return (this.#yielding = true);
  }

  get #roomWanted(): boolean {
    const { refusal, open } = this.host;
    return open === 0 && (refusal === undefined ? this.#yielding : refusal.fault === 'full') && this.listener.awaited();
  }

  #reasonToLogIn(time: number): 'renew' | 'try' | undefined {
    const { host, connector } = this;
    if (host.refusal !== undefined && !connector.retryDue) return undefined;
    if (time - this.#loginAt >= this.listener.renewAfter()) return 'renew';
    if (host.refusal !== undefined || connector.hasOverdueLogin) return 'try';
    const idle = connector.driver.waitsForSessions && host.open === 0;
    return idle && time - this.#loginAt >= IDLE_LOGIN_INTERVAL ? 'try' : undefined;
  }

  /** When the oldest question or login that is still of use began. */
  #askingSince(withLogins: boolean): number {
    const asked = [...this.#questions.values()].map(({ askedAt }) => askedAt);
    const times = [...asked, ...(withLogins ? this.#logins.values() : [])];
    return Math.min(...times.filter((time) => time > this.host.observedAt));
  }

  /** To `check` with no connection, to `renew` the one that there is, or only to `try` whether logins work. */
  async #logIn(purpose: 'check' | 'renew' | 'try'): Promise<void> {
    const { connector, host } = this;
    const controller = new AbortController();
    const startedAt = (this.#loginAt = now());
    this.#logins.set(controller, startedAt);
    const outcome = await connector.open(connector.ownLogin, controller.signal).catch(toError);
    this.#logins.delete(controller);
    const needed = purpose === 'check' && (this.#connection === undefined || host.observedAt < startedAt);
    if (!isError(outcome)) {
      if (controller.signal.aborted || !(needed || purpose === 'renew')) return connector.close(outcome);
      outcome.onDeath = () => outcome === this.#connection && !this.#questions.has(outcome) && this.#lose();
      return this.#ask(outcome);
    }
    if (outcome instanceof ClosedError) {
      // Another login has overtaken it, so the next one will get through.
      if (needed && !controller.signal.aborted && this.#askingSince(true) === Infinity) void this.#logIn('check');
      return;
    }
    const fault = connector.driver.classify(outcome);
    // A shutdown that waits for sessions must not wait for this one.
    if (fault === 'stopping' && this.#questions.size === 0) void this.#drop();
    if (!needed || host.observedAt > startedAt) return;
    if (fault !== 'stopping' && this.#questions.size === 0 && (await this.#askThroughPool())) return;
    // A server with no room for one more connection is alive.
    if (fault === 'full' && host.up && this.#questions.size === 0) this.#finish(true);
    else this.#fail(outcome);
  }

  async #askThroughPool(): Promise<boolean> {
    const lease = await this.listener.borrow();
    if (lease !== undefined && this.#stopped) lease.release();
    else if (lease !== undefined) void this.#ask(lease.resource, lease);
    return lease !== undefined;
  }

  async #ask(connection: Connection<C>, lease?: Lease<Connection<C>>): Promise<void> {
    const { driver } = this.connector;
    const question = { askedAt: now(), lease };
    const reused = connection === this.#connection || lease !== undefined;
    this.#questions.set(connection, question);
    for (const middle of [...this.#questions.keys()].slice(1, -2)) this.#withdraw(middle);
    const depth = this.config.maxLag > 0 ? 'lag' : 'health';
    const outcome = await driver.observe(connection.client, depth).catch(toError);
    if (this.#questions.get(connection) !== question) return;
    this.#questions.delete(connection);
    lease?.release();

    const fault = isError(outcome) ? driver.classify(outcome) : undefined;
    const lost = connection.death !== undefined || (fault !== undefined && isLoss(fault));
    const newest = this.#connection?.openedAt ?? -Infinity;
    const outdated = lease ? question.askedAt < this.host.observedAt : connection.openedAt < newest;
    if (lease === undefined && !lost && !outdated) this.#adopt(connection);
    else if (connection === this.#connection) void this.#drop();
    else if (lease === undefined) void this.connector.close(connection);

    if (outdated) return;
    if (!isError(outcome)) return this.#pass(outcome, question.askedAt);
    // The end of one session is no news of the host.
    if (lost && reused && lease === undefined) return this.#logIn('check');
    this.host.unfit ||= fault === 'unfit';
    this.#fail(outcome, !lost);
  }

  #adopt(connection: Connection<C>): void {
    if (connection !== this.#connection && !this.#questions.has(this.#connection!)) void this.#drop();
    this.#connection = connection;
  }

  #pass(observation: Observation, askedAt: number): void {
    const { revokeAfter } = this.config.policy;
    // An earlier question stays open as a sample of the connections of its time: it is known to be a quick one.
    for (const [connection, question] of [...this.#questions]) {
      if (question.askedAt > askedAt) continue;
      const kept = question.lease === undefined && revokeAfter > 0;
      if (kept && now() - question.askedAt < Math.max(revokeAfter, this.host.patience)) continue;
      this.#withdraw(connection);
      if (kept) this.listener.stranded(question.askedAt);
    }
    this.listener.passed(observation, askedAt);
    this.#finish(true);
  }

  #timedOut(): void {
    const { host, connector } = this;
    const hint = connector.awaitsPassword ? ': the password function has not answered' : '';
    const limit = formatSpan(this.config.policy.checkTimeout);
    if (now() - this.#askingSince(false) >= host.latency.patience) host.doubtedAt = now();
    this.#fail(new TimeoutError('check', `${host.name}: check timed out after ${limit}${hint}`));
  }

  #fail(error: Error, answered = false): void {
    if (this.#stopped) return;
    const { host, connector } = this;
    const timedOut = error instanceof TimeoutError;
    // What came just before a connection was lost or refused is no sign of life.
    const heardAt = Math.max(host.heardAt, connector.progressAt);
    const alive = answered || (heardAt > this.#startedAt && (timedOut || host.open > 0));
    const since = this.#askingSince(timedOut && !connector.awaitsPassword);
    this.listener.failed(error, alive, alive ? 0 : Math.max(0, now() - Math.max(heardAt, since)));
    this.#finish(false, timedOut);
  }

  #finish(passed: boolean, atOnce = false): void {
    const { host, config } = this;
    this.#running = false;
    for (const listener of this.#listeners.splice(0)) listener(passed);
    // Jitter keeps the processes of a fleet out of step.
    let delay = config.policy.checkInterval * (0.8 + Math.random() * 0.4);
    if (this.listener.urgent()) delay = Math.min(delay, URGENT_INTERVAL * (0.8 + Math.random() * 0.4));
    if (!passed) delay = Math.min(delay, PROMPT_SPACING * 2 ** Math.max(0, host.failures - 1));
    if (host.latency.isRising(config.latencyWindow)) delay = Math.min(delay, config.policy.checkInterval / 10);
    if (this.#prompted) delay = Math.min(delay, PROMPT_SPACING);
    this.#schedule(atOnce || this.#nextListeners.length > 0 ? 0 : delay);
  }

  #withdraw(connection: Connection<C>): void {
    this.#questions.delete(connection);
    if (connection === this.#connection) this.#connection = undefined;
    this.connector.cut(connection, new ClosedError('The check is over'));
  }

  #lose(): void {
    void this.#drop();
    this.prompt();
  }

  async #drop(): Promise<void> {
    const connection = this.#connection;
    this.#connection = undefined;
    if (connection !== undefined) await this.connector.close(connection);
  }
}
