import type { EventEmitter } from 'node:events';
import { fairTimer, formatSpan, now } from '../../base/clock.js';
import { inBackground } from '../../base/context.js';
import { ClosedError, TimeoutError, toError } from '../../base/errors.js';
import { closeSocket, cutSocket } from '../../base/sockets.js';
import { Connection } from './connection.js';
import { isLoss, type Driver, type Sibling } from '../driver.js';
import type { HostState, Refusal } from '../decisions/host-state.js';
import type { ClusterConfig } from '../options.js';
import { PasswordSource } from './password.js';

/** With no deadline of the user's, a login may go this many milliseconds without a byte. */
const QUIET_LIMIT = 10_000;
const NO_TLS = /does not support (SSL|secure)/;

/** How one connection is to be opened. */
export interface LoginOptions {
  readonly settings: Readonly<Record<string, unknown>>;
  /** For the whole login, in milliseconds. */
  readonly timeout: number | undefined;
  /** As that of `Login`. */
  readonly own: boolean;
  /** Takes, in place of the host, a refusal that may be due to these settings alone. */
  readonly refused?: (refusal: Refusal) => void;
}

/** What a connector needs from its host. */
export interface ConnectorListener<C> {
  /** The connection of the checks. */
  spare(): Connection<C> | undefined;
  /** Whether anybody is waiting for the host. */
  wanted(): boolean;
  /** It has answered after a silence. */
  revived(): void;
  /** A login has failed, or one has succeeded after that. */
  loginsChanged(): void;
}

interface PendingLogin<C> {
  readonly connection: Connection<C>;
  readonly startedAt: number;
  giveUp(reason: Error): void;
}

/** Opens, closes and cuts the connections to one host, so that none of those can hang or hold the process. */
export class Connector<C extends EventEmitter> {
  /** The statements that it has asked the server to stop. */
  cancellations = 0;
  readonly #logins = new Set<PendingLogin<C>>();
  /** Logins that nobody waits for any more, and that are left to finish because the server would count the break. */
  readonly #lingering = new Set<Connection<C>>();
  readonly #cancels = new Map<AbortController, Promise<unknown>>();
  readonly #password: PasswordSource | undefined;
  #refusals = 0;
  #triedAt = -Infinity;
  #jitter = 1;
  #loginTook = 0;
  /** Whether to leave TLS out, where that is allowed. */
  #plain: boolean;

  constructor(
    private readonly host: HostState,
    readonly driver: Driver<C>,
    readonly config: ClusterConfig,
    private readonly listener: ConnectorListener<C>,
  ) {
    const { password } = config.driver;
    if (typeof password === 'function') this.#password = new PasswordSource(password as () => unknown, host.name);
    this.#plain = config.tlsFallback;
  }

  /** The options of a connection for the cluster's own questions. */
  get ownLogin(): LoginOptions {
    const { driver, driverPool, connectTimeout } = this.config;
    return { settings: { ...driver, Client: driverPool.Client }, timeout: connectTimeout, own: true };
  }

  get awaitsPassword(): boolean {
    return this.#logins.size > 0 && (this.#password?.pending ?? 0) >= this.#logins.size;
  }

  /** Whether a login that was given up may yet take a place on the server. */
  get lingers(): boolean {
    return this.#lingering.size > 0;
  }

  /** When a login that is under way last got a byte. */
  get progressAt(): number {
    const heard = [...this.#logins].filter(({ connection, startedAt }) => connection.heardAt > startedAt);
    return Math.max(...heard.map(({ connection }) => connection.heardAt));
  }

  /** Whether a login has been quiet for much longer than the last one took. Another would show if its path is dead. */
  get hasOverdueLogin(): boolean {
    const limit = Math.max(this.host.patience, 2 * this.#loginTook);
    return [...this.#logins].some(({ connection }) => now() - connection.heardAt > limit);
  }

  /** Whether the pause after a failed login is over. It grows to 1 s while somebody waits, and otherwise to 30 s. */
  get retryDue(): boolean {
    const growth = 2 ** (this.#refusals - 1);
    const pause = this.listener.wanted() ? Math.min(100 * growth, 1000) : Math.min(4000 * growth, 30_000);
    return now() - this.#triedAt >= pause * this.#jitter && this.#password?.resting !== true;
  }

  /** While the server is turning logins down, most calls get its last error without troubling it. */
  async open(options: LoginOptions, signal: AbortSignal): Promise<Connection<C>> {
    const { host, driver } = this;
    if (host.refusal !== undefined && !isLoss(host.refusal.fault) && !this.retryDue) throw host.refusal.error;
    const startedAt = (this.#triedAt = now());
    let askedAt = startedAt;
    const reached = (): void => {
      host.reached = true;
      askedAt = now();
    };
    try {
      const plain = this.#plain;
      const connection = await this.#logIn(options, plain, signal, reached).catch((error: unknown) => {
        if (!this.config.tlsFallback || driver.classify(error) !== 'denied') throw error;
        return this.#logIn(options, !plain, signal, reached).catch((second: unknown) => {
          // A server that has TLS gives its real reason there.
          const [withTls, without] = plain ? [second, error] : [error, second];
          throw NO_TLS.test(toError(withTls).message) ? without : withTls;
        });
      });
      this.#accepted(startedAt);
      return connection;
    } catch (thrown) {
      const error = toError(thrown);
      if (signal.aborted || error instanceof ClosedError) throw error;
      if (options.refused !== undefined && !(error instanceof TimeoutError) && driver.classify(error) === 'query')
        options.refused({ error, fault: 'query', askedAt, at: now() });
      else this.#refused(error, startedAt, askedAt);
      throw error;
    }
  }

  /** The last failed login says nothing of the next. */
  forgetRefusal(): void {
    if (this.host.refusal === undefined) return;
    this.host.refusal = undefined;
    this.#refusals = 0;
    this.listener.loginsChanged();
  }

  /** Ends a connection politely, and by force after `grace` milliseconds. */
  async close(connection: Connection<C>, grace = 500): Promise<void> {
    const { socket, client } = connection;
    if (socket === undefined) return;
    // First, since a pooler forgets what to cancel once its client has gone.
    if (connection.abandoned) await within(this.cancel(connection), grace / 2);
    await closeSocket(socket, grace, () => this.driver.end(client));
  }

  /** Breaks a connection now. Its queries fail with `reason`. */
  cut(connection: Connection<C>, reason: Error): void {
    if (connection.socket === undefined || connection.socket.destroyed) return;
    if (connection.lent) void this.cancel(connection);
    connection.cut = true;
    // A login has sent nothing that must not arrive, so it is closed as the driver's pool would, with no reset.
    if (connection.openedAt === Infinity) connection.socket.on('error', () => {}).destroy(reason);
    else cutSocket(connection.socket, reason);
    connection.die(reason);
  }

  /** Asks the server to stop what a connection is running, if anything. Never rejects. */
  async cancel(connection: Connection<C>): Promise<void> {
    connection.abandoned = false;
    if (connection.death !== undefined || !this.driver.isBusy(connection.client)) return;
    this.cancellations++;
    const controller = new AbortController();
    const { signal } = controller;
    let helper: Connection<C> | undefined;
    const logIn = async (): Promise<Sibling<C>> => {
      helper = await this.open(this.ownLogin, signal).catch(() => undefined);
      signal.addEventListener('abort', () => helper && this.cut(helper, signal.reason));
      // A server that is full is the one that most needs the statement stopped.
      const other = helper ?? this.listener.spare();
      if (other === undefined || signal.aborted) throw new Error('There is no other connection');
      const { server } = await this.driver.observe(other.client, 'role');
      if (server !== connection.server) throw new Error('The address leads to another server now');
      return { client: other.client, older: other.openedAt < connection.openedAt };
    };
    const done = inBackground(async () => {
      const stop = fairTimer(() => controller.abort(new ClosedError('A cancellation was given up')), 3 * QUIET_LIMIT);
      await this.driver.cancel(connection.client, logIn, signal).catch(() => {});
      if (helper !== undefined) await this.close(helper);
      stop();
    });
    this.#cancels.set(controller, done);
    await done;
    this.#cancels.delete(controller);
  }

  /** Gives the cancellations under way a moment, and then breaks off whatever is left. */
  async stop(): Promise<void> {
    if (this.#cancels.size > 0) await within(Promise.all(this.#cancels.values()), 500);
    const reason = new ClosedError('The cluster has ended');
    for (const controller of this.#cancels.keys()) controller.abort(reason);
    for (const connection of this.#lingering) this.cut(connection, reason);
  }

  #accepted(startedAt: number): void {
    this.host.firstLoginAt ??= now();
    this.#loginTook = now() - startedAt;
    // A login that began well before this one and has got nowhere since is on a dead path.
    for (const { connection, giveUp } of this.#logins) {
      if (connection.heardAt < startedAt - this.host.patience / 2) giveUp(new ClosedError('A later login overtook it'));
    }
    this.forgetRefusal();
  }

  #refused(error: Error, startedAt: number, askedAt: number): void {
    const fault = error instanceof TimeoutError ? 'lost' : this.driver.classify(error);
    const last = this.host.refusal;
    // Logins that were refused side by side count as one, and those to a host that is away as none.
    if (last === undefined || isLoss(last.fault) !== isLoss(fault)) this.#refusals = 1;
    else if (last.at <= startedAt) this.#refusals++;
    this.#jitter = 1 + Math.random() / 5;
    this.host.refusal = { error, fault, askedAt, at: now() };
    this.listener.loginsChanged();
  }

  #logIn(
    { settings, timeout, own }: LoginOptions,
    plain: boolean,
    signal: AbortSignal,
    reached: () => void,
  ): Promise<Connection<C>> {
    const { host, driver } = this;
    const connection = new Connection<C>(host, this.listener.revived);
    const startedAt = connection.heardAt;
    return new Promise((resolve, reject) => {
      let reasonToStop: Error | undefined;
      let stopTimer = (): void => {};
      const finish = (): boolean => {
        stopTimer();
        signal.removeEventListener('abort', abort);
        return this.#logins.delete(pending);
      };
      const giveUp = (reason: Error): void => {
        if (!finish()) return;
        reject((reasonToStop = reason));
        if (!driver.countsBrokenLogins || connection.socket?.connecting !== false) return this.cut(connection, reason);
        this.#lingering.add(connection);
        stopTimer = fairTimer(() => this.cut(connection, reason), QUIET_LIMIT);
      };
      const abort = (): void => giveUp(signal.reason);
      const expire = (): void => {
        const left = timeout === undefined ? connection.heardAt + QUIET_LIMIT - now() : 0;
        if (left > 0) return void (stopTimer = fairTimer(expire, left));
        const hint = this.awaitsPassword ? ': the password function has not answered' : '';
        giveUp(
          new TimeoutError('create', `${host.name}: login timed out after ${formatSpan(now() - startedAt)}${hint}`),
        );
      };
      const run = async (): Promise<void> => {
        const login = { address: host.address, password: this.#password?.get, own };
        const attempt = await driver.open(
          { ...login, settings: plain ? { ...settings, ssl: false } : settings },
          connection,
        );
        connection.attach(attempt.client, attempt.socket);
        attempt.socket.once('connect', reached);
        if (reasonToStop !== undefined) this.cut(connection, reasonToStop);
        await attempt.connected;
        connection.openedAt = now();
        connection.server = host.observation?.server;
        connection.heard();
        this.#plain = plain;
      };
      const conclude = (error?: unknown): void => {
        this.#lingering.delete(connection);
        if (finish() && error === undefined) return resolve(connection);
        reject(error);
        void this.close(connection);
      };

      const pending = { connection, startedAt, giveUp };
      this.#logins.add(pending);
      if (signal.aborted) return abort();
      signal.addEventListener('abort', abort);
      if (timeout !== Infinity) stopTimer = fairTimer(expire, timeout ?? QUIET_LIMIT);
      run().then(conclude, (error: unknown) => conclude(toError(error)));
    });
  }
}

/** Waits for `promise`, but for no more than `limit` milliseconds. */
function within(promise: Promise<unknown>, limit: number): Promise<void> {
  return new Promise((resolve) => {
    const stop = fairTimer(resolve, limit);
    void promise.then(() => resolve(stop()));
  });
}
