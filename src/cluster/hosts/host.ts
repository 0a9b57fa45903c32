import type { EventEmitter } from 'node:events';
import { fairTimer, formatSpan, now } from '../../base/clock.js';
import { inBackground } from '../../base/context.js';
import { messageOf, RevokedError } from '../../base/errors.js';
import type { Lease } from '../../pool/internal.js';
import { HostChecker } from './checker.js';
import type { Connection } from './connection.js';
import { Connector } from './connector.js';
import type { Driver, Observation } from '../driver.js';
import { HostState } from '../decisions/host-state.js';
import type { ClusterConfig, HostAddress } from '../options.js';

/** What a host needs from its cluster. */
export interface HostListener<C extends EventEmitter> {
  readonly leaderless: boolean;
  /** Whether any caller is waiting for a connection. */
  readonly wanted: boolean;
  /** Whether callers are waiting for a host to change. */
  readonly urgent: boolean;
  /** As that of `CheckListener`. */
  renewAfter(host: Host<C>): number;
  isAwaited(host: Host<C>): boolean;
  borrow(host: Host<C>): Promise<Lease<Connection<C>> | undefined>;
  /** What is known of the host has changed. It is `routine` if a replica has answered, or a host that is gone still is. */
  changed(
    host: Host<C>,
    news?: { observed?: Observation; routine?: boolean; turned?: boolean; loginsWork?: boolean },
  ): void;
}

/** One server: what is known of it, how it is reached and checked, and when its connections are given up. */
export class Host<C extends EventEmitter> extends HostState {
  readonly connector: Connector<C>;
  readonly checker: HostChecker<C>;
  /** Those of every pool. */
  readonly connections = new Set<Connection<C>>();
  /** The reads that were sent elsewhere because it was suspect. */
  hedges = 0;
  /** When each of the logins and pings that a read is waiting for began. */
  readonly delays = new Set<{ readonly since: number }>();
  /** Connections that may be on a dead path: when each was last heard, and whether the server has disowned its query. */
  readonly #stranded = new Map<Connection<C>, { heardAt: number; idle: boolean }>();
  readonly #revokeAfter: number;
  #stopRevocation: (() => void) | undefined;

  constructor(
    address: HostAddress,
    readonly driver: Driver<C>,
    config: ClusterConfig,
    private readonly listener: HostListener<C>,
  ) {
    super(address, config.policy);
    this.#revokeAfter = config.policy.revokeAfter;
    this.connector = new Connector(this, driver, config, {
      wanted: () => listener.wanted || this.busy,
      spare: () => this.checker.connection,
      revived: () => {
        this.silent = false;
        this.#changed();
      },
      loginsChanged: () => this.#changed({ routine: this.#gone, loginsWork: this.refusal === undefined }),
    });
    this.checker = new HostChecker(this, this.connector, config, {
      passed: (observed, askedAt) => {
        const routine = observed.standby && this.observation?.standby !== false;
        this.#changed({ observed, routine, turned: this.pass(observed, askedAt, now(), listener.leaderless) });
        if (this.#stranded.size > 0) void this.#judgeStranded();
      },
      failed: (error, alive, unanswered) =>
        this.#changed({ routine: this.#gone, turned: this.fail(error, alive, unanswered, now()) }),
      stranded: (askedAt) => {
        const quiet = [...this.connections].filter(({ heardAt }) => heardAt < askedAt + config.policy.checkTimeout);
        for (const each of quiet) this.#stranded.set(each, { heardAt: each.heardAt, idle: false });
      },
      urgent: () => listener.urgent,
      renewAfter: () => listener.renewAfter(this),
      awaited: () => listener.isAwaited(this),
      borrow: () => listener.borrow(this),
    });
  }

  /** Whether it is running a statement of the application's. */
  get busy(): boolean {
    return [...this.connections].some(({ client }) => this.driver.isBusy(client));
  }

  add(connection: Connection<C>): void {
    this.open = this.connections.add(connection).size;
    this.checker.stopYielding();
  }

  remove(connection: Connection<C>): void {
    if (!this.connections.delete(connection)) return;
    this.#stranded.delete(connection);
    this.open = this.connections.size;
    if (this.open === 0) this.#changed();
  }

  /** A connection has been lost, so the others may be dead as well without knowing it yet. */
  doubt(): void {
    this.doubtedAt = now();
    this.checker.prompt();
  }

  /** Steers reads away until a check has passed. */
  distrust(): void {
    if (this.suspect) return;
    this.suspect = true;
    this.checker.ping();
    this.#changed();
  }

  /** Breaks connections, and cancels what they are running. */
  cut(connections: Iterable<Connection<C>>, cause: Error): void {
    const reason = new RevokedError(`The connection to ${this.name} was cut: ${messageOf(cause)}`, cause);
    for (const connection of [...connections]) this.connector.cut(connection, reason);
  }

  /** Stops the checks, until they are started again. */
  async stop(): Promise<void> {
    this.silent = false;
    this.#timeRevocation();
    await this.checker.stop();
    await this.connector.stop();
  }

  get #gone(): boolean {
    return this.down && !this.available;
  }

  #changed(news?: Parameters<HostListener<C>['changed']>[1]): void {
    inBackground(() => {
      this.#timeRevocation();
      this.listener.changed(this, news);
    });
  }

  #timeRevocation(): void {
    if (!this.silent) {
      this.#stopRevocation?.();
      this.#stopRevocation = undefined;
    } else if (this.#revokeAfter > 0) {
      this.#stopRevocation ??= fairTimer(() => {
        const { failure: cause } = this;
        const message = `it has been down for ${formatSpan(this.#revokeAfter)}: ${messageOf(cause)}`;
        this.cut(this.connections, new Error(message, { cause }));
      }, this.#revokeAfter);
    }
  }

  /**
   * A host may come back and leave its old connections silent for ever, as after a change of route. Their queries
   * look merely slow, so the server is asked whether it is running them; twice, since an answer may be on its way.
   */
  async #judgeStranded(): Promise<void> {
    const stranded = this.#stranded;
    for (const [connection, { heardAt }] of stranded) if (connection.heardAt > heardAt) stranded.delete(connection);
    const waiting = [...stranded].filter(([{ client }]) => this.driver.isBusy(client));
    const { client } = this.checker;
    if (waiting.length === 0 || client === undefined) return;
    const clients = waiting.map(([connection]) => connection.client);
    const running = await this.driver.findRunning(client, clients).catch((): C[] => []);
    for (const [connection, state] of waiting) {
      const idle = !running.includes(connection.client) && connection.heardAt === state.heardAt;
      if (idle && state.idle) this.cut([connection], new Error('it is back, but this connection is still silent'));
      state.idle = idle;
    }
  }
}
