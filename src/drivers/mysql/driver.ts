import { connect, isIP } from 'node:net';
import { classifyTransport, type Attempt, type Driver, type Fault, type Login } from '../../cluster/internal.js';
import { Connection } from './connection.js';
import { mysql, type BaseConnection, type Done } from './library.js';
import { ask, observe, position } from './observe.js';
import { send } from './statement.js';

const FAULTS: Partial<Record<Fault, number[]>> = {
  lost: [1053, 4031],
  killed: [1927],
  unfit: [1047],
  conflict: [1213, 3101],
  readOnly: [1290, 1792, 1836],
  full: [1040, 1203, 1226],
  denied: [1044, 1045, 1049, 1129, 1130, 1251, 1698, 3159],
};

/** The codes with which mysql2 itself gives up a login: the settings do not allow what the server asks for. */
const DECLINED_LOGIN = /NO_SSL_SUPPORT|AUTH_|PASSWORD|PUBLIC_KEY|^ERR_OSSL_/;

const IN_TRANSACTION = 1;
const AUTOCOMMIT = 2;

const statusOf = (connection: BaseConnection): number => (connection as Connection).status;

/** Without autocommit, a lone `insert` would report success and then be rolled back on release. */
function restoreAutocommit(connection: BaseConnection): Promise<unknown> | undefined {
  return statusOf(connection) & AUTOCOMMIT ? undefined : ask(connection, 'SET autocommit = 1');
}

function promised(start: (done: Done) => unknown): Promise<unknown> {
  return new Promise((resolve, reject) => start((error, result) => (error ? reject(error) : resolve(result))));
}

/** The config of a connection to one host. Deadlines are the cluster's. */
export function configFor(
  { address: { host, port, servername }, settings }: Pick<Login, 'address' | 'settings'>,
  password?: unknown,
  warn = false,
): object {
  const options: Record<string, unknown> = { keepAliveInitialDelay: 10_000, ...settings, connectTimeout: 0, password };
  delete options.Client;
  if (options.ssl === true) options.ssl = {};
  // mysql2 changes this object.
  else if (typeof options.ssl === 'object' && options.ssl !== null) options.ssl = { ...options.ssl };
  Object.assign(options, host.startsWith('/') ? { socketPath: host } : { host, port });
  // mysql2 checks a certificate against the name that it believes it connects to.
  if (servername !== undefined && options.ssl && !options.stream) {
    const stream = (): unknown =>
      connect({ host, port, noDelay: true, keepAlive: true, keepAliveInitialDelay: 10_000 });
    Object.assign(options, { host: servername, stream });
  }
  // mysql2 warns of each unknown option that is the object's own, which a pool does only once.
  const config = new mysql.ConnectionConfig(warn ? options : Object.create(options)) as {
    ssl: Record<string, unknown> | false;
  };
  // On its own, mysql2 accepts a trusted certificate for any name.
  if (config.ssl) config.ssl = { verifyIdentity: config.ssl.rejectUnauthorized !== false, ...config.ssl };
  return config;
}

/** MySQL and MariaDB through `mysql2`. */
export const mysqlDriver: Driver<BaseConnection> = {
  countsBrokenLogins: true,
  killsSilently: true,
  waitsForSessions: false,
  get traced() {
    return '__original' in mysql.Connection.prototype.query;
  },
  observe,
  position,

  async open(login, listener): Promise<Attempt<BaseConnection>> {
    const { host, port, servername } = login.address;
    const { user, password } = login.settings;
    const client = new Connection(
      configFor(login, login.password ? await login.password({ host, port, user }) : password),
    );
    const socket = client.stream;
    // mysql2 gives Node no name for an address, and Node would then check the certificate against "localhost".
    if (isIP(host) && servername === undefined) Object.assign(socket, { _host: host });
    client.listener = listener;
    return {
      client,
      socket,
      connected: promised((done) => client.connect(done)).then(() => restoreAutocommit(client)),
    };
  },

  ping: (connection) => promised((done) => send(connection, 'ping', done)),

  async findRunning(connection, others) {
    const rows = await ask(connection, `select id from information_schema.processlist where command <> 'Sleep'`);
    return others.filter(({ threadId }) => rows.some((row) => Number(row.id ?? row.ID) === threadId));
  },

  replay: (connection, text, values) => promised((done) => send(connection, 'query', text, values, done)),
  isBusy: (connection) => Boolean(connection._command),

  whenIdle(connection, action) {
    // An error is told while its command still counts as running. Commands run in order, so a ping follows the rest.
    const look = (): unknown =>
      connection._command ? send(connection, 'ping', (error: unknown) => error || process.nextTick(look)) : action();
    process.nextTick(look);
  },

  inTransaction: (connection) => (statusOf(connection) & (IN_TRANSACTION | AUTOCOMMIT)) !== AUTOCOMMIT,
  isEnding: (connection) => connection._closing === true,

  reset(connection) {
    // A procedure may begin a transaction and then fail, and an error does not say so.
    if (!connection._command && !(connection as Connection).uncertain && !this.inTransaction(connection))
      return undefined;
    return ask(connection, 'ROLLBACK').then(() => restoreAutocommit(connection));
  },

  async cancel({ threadId }, logIn) {
    const { client: other, older } = await logIn();
    // After a restart the ids begin again, and this one would be another session's.
    if (older || other.threadId > threadId) await ask(other, `KILL QUERY ${threadId}`);
  },

  end(connection) {
    // If the server has hung up, a goodbye would keep mysql2 from telling the borrower.
    if (connection.stream.readableEnded) return;
    // The server closes the socket. The callback comes before the goodbye is written, so it must not.
    if (!connection._closing) connection._realEnd(() => {});
  },

  classify(error) {
    const {
      errno = 0,
      code,
      fatal,
      message = '',
    } = (error ?? {}) as { errno?: number; code?: string; fatal?: boolean; message?: string };
    // 1290 is for any option that forbids a statement, and 1047 for any command that a server does not know.
    if (
      (errno === 1290 && !/read.only/i.test(message)) ||
      (errno === 1047 && !/wsrep|galera|unknown command/i.test(message))
    )
      return 'query';
    const known = Object.entries(FAULTS).find(([, numbers]) => numbers.includes(errno));
    if (known !== undefined) return known[0] as Fault;
    if (code === 'PROTOCOL_SEQUENCE_TIMEOUT') return 'abandoned';
    if (code === 'PROTOCOL_CONNECTION_LOST') return 'closed';
    if (!(errno > 0) && DECLINED_LOGIN.test(String(code))) return 'denied';
    if (code === 'HANDSHAKE_SSL_ERROR' && /certificate/i.test(message)) return 'denied';
    return fatal === true && !(errno > 0) && classifyTransport(error) === 'query' ? 'lost' : classifyTransport(error);
  },
};
