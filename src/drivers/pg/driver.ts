import { isIP, type Socket } from 'node:net';
import type { Client, ClientConfig } from 'pg';
import { classifyTransport } from '../../cluster/internal.js';
import type { Attempt, ClientListener, Driver, Fault, Login, Statement } from '../../cluster/internal.js';
import { ask, codeOf, untraced } from './ask.js';
import { pg } from './library.js';
import { observe, position } from './observe.js';
import { sendQuery, submitQuery } from './statement.js';

const FAULTS: Array<[RegExp, Fault]> = [
  [/^57P01$/, 'killed'],
  [/^57P03$/, 'stopping'],
  [/^57P0[25]$/, 'lost'],
  [/^(40001|40P01)$/, 'conflict'],
  [/^25006$/, 'readOnly'],
  [/^53300$/, 'full'],
  [/^(28...|3D000)$/, 'denied'],
];

/** The errors that pg raises itself have no code, and PgBouncer gives all of its own the code 08P01. */
const MESSAGES: Array<[RegExp, Fault]> = [
  [/^Connection terminated|^server conn crashed/, 'closed'],
  [/is not queryable$/, 'lost'],
  [/^Query read timeout$/, 'abandoned'],
  [/^SASL|^The server does not support SSL|authentication failed$|^no such (database|user)|^SSL required/, 'denied'],
  [/^no more connections allowed/, 'full'],
];

const LISTEN = /^\s*listen\s/i;

/** What pg has, and its published types leave out. */
interface Inside {
  readyForQuery: boolean;
  _ending: boolean;
  /** Older versions have only the second. */
  _activeQuery?: { text?: string } | null;
  activeQuery?: { text?: string } | null;
  processID: number;
  secretKey: number;
  sslNegotiation?: string;
  connectionParameters: { query_timeout?: unknown };
  connection: Client['connection'] & {
    connect(port: number | string, host?: string): void;
    requestSsl(): void;
    cancel(processID: number, secretKey: number): void;
  };
}
const inside = (client: Client): Inside => client as unknown as Inside;

/** What is kept for each client. */
interface ClientState {
  readonly login: Login;
  /** Whether its last `ReadyForQuery` showed an open or failed transaction. */
  inTransaction: boolean;
  /** What the server has reported of its settings. */
  readonly parameters: object[];
}
const states = new WeakMap<Client, ClientState>();

/** The messages in which the server reported its settings to `client`. */
export function parametersOf(client: Client): object[] {
  return states.get(client)!.parameters;
}

/** The options of a client of one host. pg checks a certificate against `host`. */
export function configFor({ address: { host, port, servername }, settings, password, own }: Login): ClientConfig {
  const config = { keepAlive: true, keepAliveInitialDelayMillis: 10_000, ...settings, host, port } as ClientConfig;
  const ssl = settings.ssl === 'no-verify' ? { rejectUnauthorized: false } : settings.ssl === 'true' || config.ssl;
  // Older versions of pg give TLS no IP address, and the certificate would be checked against "localhost".
  const name = servername || !isIP(host) ? { servername } : { host };
  // pg changes this object, and hides `key` from a spread.
  if (ssl && typeof ssl === 'object') config.ssl = { ...name, ...ssl, ...(ssl.key && { key: ssl.key }) };
  else if (ssl && (servername || (ssl === true && isIP(host)))) config.ssl = name;
  if (own) Object.assign(config, { query_timeout: undefined, pipeline: false });
  if (password === undefined) return config;
  // Older versions of pg give the function no argument.
  const withDetails = (parameters: { user?: string } = { user: config.user }): unknown =>
    password(Object.assign(Object.create(parameters), { host, port, user: parameters.user }));
  return { ...config, password: withDetails as ClientConfig['password'] };
}

function createClient(login: Login): Client {
  return new ((login.settings.Client as typeof Client | undefined) ?? pg.Client)(configFor(login));
}

/** A query that timed out in the client's queue was never sent, so there is nothing of it to cancel. */
function isRunningAnother(client: Client, { text, streams }: Statement<Client>): boolean {
  const running = '_activeQuery' in client ? inside(client)._activeQuery : inside(client).activeQuery;
  return Boolean(running) && !streams && (running!.text ?? '') !== text;
}

/** Sends the application's queries by way of the borrower, where that has anything to do. */
function intercept(client: Client, listener: ClientListener<Client>): void {
  // A timeout is raised by a timer of pg's, which only the query's callback hears.
  const timed = {
    direct: false,
    excuse: () => {},
    submit: (statement, answer) => {
      const heard: typeof answer = (error, result) => {
        if (error && classify(error) === 'abandoned' && !isRunningAnother(client, statement)) listener.failed(error);
        answer(error, result);
      };
      listener.borrower!.submit(statement, heard);
    },
  } satisfies ClientListener<Client>['borrower'];
  const query = (
    config: { text?: string; query_timeout?: unknown } | undefined,
    values: unknown,
    callback: unknown,
  ): unknown => {
    const { borrower } = listener;
    if (borrower === undefined) return sendQuery(client, config, values, callback);
    if (LISTEN.test(typeof config === 'string' ? config : (config?.text ?? ''))) borrower.excuse();
    if (config?.query_timeout || inside(client).connectionParameters.query_timeout)
      return submitQuery(timed, config, values, callback, client);
    return borrower.direct
      ? sendQuery(client, config, values, callback)
      : submitQuery(borrower, config, values, callback, client);
  };
  Object.defineProperty(client, 'query', { value: query, writable: true, configurable: true });
}

function classify(error: unknown): Fault {
  const { message = '', severity, routine } = (error ?? {}) as Partial<Record<string, string>>;
  const code = codeOf(error);
  const own = code === '' || code === '08P01' ? MESSAGES.find(([pattern]) => pattern.test(message)) : undefined;
  // Class 08 is about our connection if it is fatal or comes from a proxy, which names no routine. Otherwise it is
  // about a statement's own, such as that of a foreign table.
  if (own === undefined && code.startsWith('08') && (severity === 'FATAL' || !routine)) return 'lost';
  return (own ?? FAULTS.find(([pattern]) => pattern.test(code)))?.[1] ?? classifyTransport(error);
}

/** PostgreSQL through `pg`. */
export const pgDriver: Driver<Client> = {
  countsBrokenLogins: false,
  killsSilently: false,
  waitsForSessions: true,
  get traced() {
    return '__original' in pg.Client.prototype.query;
  },
  observe,
  position,
  classify,

  async open(login, listener): Promise<Attempt<Client>> {
    const client = createClient(login);
    const { connection } = client;
    const socket = connection.stream as Socket;
    const state: ClientState = { login, inTransaction: false, parameters: [] };
    const heard = (): void => listener.heard();
    states.set(client, state);
    intercept(client, listener);
    connection
      .on('sslconnect', () => connection.stream.on('data', heard))
      .on('errorMessage', (error) => listener.failed(error))
      .on('notice', (notice) => codeOf(notice) === '57P02' && listener.crashedBeside())
      .on('parameterStatus', (message) => !state.parameters[31] && state.parameters.push(message))
      .on('readyForQuery', ({ status }: { status: string }) => (state.inTransaction = status !== 'I'));
    // A login belongs to no caller, so its span would be a trace of its own.
    const connect = untraced(client, 'connect');
    // With a callback, as pg.Pool calls it, for a `Client` of the application's. That may answer in either way.
    const connected = new Promise((resolve, reject) => {
      const returned: unknown = connect((error: Error | null) => (error ? reject(error) : resolve(client)));
      if (returned instanceof Promise) returned.then(resolve, reject);
    });
    socket.prependListener('data', heard);
    return { client, socket, connected };
  },

  ping: (client) => ask(client, ''),

  async findRunning(client, others) {
    const rows = await ask(client, `select pid from pg_stat_activity where state = 'active'`);
    return others.filter((other) => rows.some(([pid]) => Number(pid) === inside(other).processID));
  },

  replay: (client, text, values) => sendQuery(client, text, values) as Promise<unknown>,
  isBusy: (client) => inside(client).readyForQuery === false,
  whenIdle: (client, action) => void client.once('drain', action),
  inTransaction: (client) => states.get(client)!.inTransaction,
  isEnding: (client) => inside(client)._ending,

  reset(client) {
    const rollBack = (): Promise<unknown> | undefined =>
      this.inTransaction(client) ? ask(client, 'ROLLBACK') : undefined;
    // A query that has failed may be ahead of the server's word on how that left the transaction.
    return this.isBusy(client)
      ? new Promise<void>((resolve) => client.once('drain', resolve)).then(rollBack)
      : rollBack();
  },

  /** A request of its own, by the same way as the client: a proxy may need TLS to know where it goes. */
  cancel(client, _logIn, signal) {
    const { processID, secretKey } = inside(client);
    const other = createClient(states.get(client)!.login);
    const { connection, sslNegotiation } = inside(other);
    const socket = connection.stream as Socket;
    return new Promise<void>((resolve) => {
      const send = (): void => connection.cancel(processID, secretKey);
      const stop = (): void => resolve(void socket.destroy());
      signal.addEventListener('abort', stop);
      connection.on('error', stop).on('end', stop).on('sslconnect', send);
      connection.on('connect', () => (!other.ssl ? send() : sslNegotiation !== 'direct' && connection.requestSsl()));
      if (other.host.startsWith('/')) connection.connect(`${other.host}/.s.PGSQL.${other.port}`);
      else connection.connect(other.port, other.host);
      socket.unref?.();
    });
  },

  end(client) {
    client.end().catch(() => {});
  },
};
