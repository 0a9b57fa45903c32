import { isIP } from 'node:net';
import { callHook } from '../../base/hooks.js';
import {
  classifyTransport,
  type Address,
  type Attempt,
  type Driver,
  type Fault,
  type Observation,
} from '../../cluster/driver.js';
import { Connection } from './connection.js';
import { mysql } from './library.js';

/** Any user may run this. Only MariaDB reads the comment. */
const OBSERVE =
  'select @@global.read_only as a, @@global.innodb_read_only as b, @@server_id as id /*M! , @@global.gtid_current_pos as gtid */';

const FAULTS: Partial<Record<Fault, number[]>> = {
  lost: [1053, 1927, 4031],
  readOnly: [1290, 1792, 1836],
  full: [1040, 1203, 1226],
  denied: [1044, 1045, 1049, 1130, 1698],
};

const IN_TRANSACTION = 1;
const AUTOCOMMIT = 2;

type Row = Record<string, unknown>;

/** The application's options for the shape of rows must not touch these answers. */
function ask(connection: Connection, sql: string): Promise<Row | undefined> {
  const query = {
    sql,
    rowsAsArray: false,
    nestTables: false,
    typeCast: (field: { string(): unknown }) => field.string(),
  };
  return new Promise((resolve, reject) => {
    connection.query(query, undefined, (error, rows) => (error ? reject(error) : resolve((rows as Row[])[0])));
  });
}

/** Without autocommit, a lone `insert` would report success and then be rolled back on release. */
function restoreAutocommit(connection: Connection): Promise<unknown> | undefined {
  return connection.serverStatus & AUTOCOMMIT ? undefined : ask(connection, 'SET autocommit = 1');
}

/** MySQL and MariaDB through `mysql2`. */
export class MysqlDriver implements Driver<Connection> {
  readonly #options: Record<string, unknown>;

  constructor(options: Record<string, unknown>) {
    this.#options = options;
  }

  /** The config of a connection to one host. Deadlines are the pool's. */
  configFor({ host, port }: Address, password?: unknown): object {
    const options: Record<string, unknown> = { connectTimeout: 0, keepAliveInitialDelay: 10_000, ...this.#options };
    if (options.ssl === true) options.ssl = {};
    // mysql2 changes this object.
    else if (typeof options.ssl === 'object') options.ssl = { ...options.ssl };
    const address = host.startsWith('/') ? { socketPath: host } : { host, port };
    const config = new mysql.ConnectionConfig({ ...options, ...address, password }) as { ssl: Row | false };
    // On its own, mysql2 accepts a trusted certificate for any name.
    if (config.ssl) config.ssl = { verifyIdentity: config.ssl.rejectUnauthorized !== false, ...config.ssl };
    return config;
  }

  async open(address: Address, onError: (error: Error) => void): Promise<Attempt<Connection>> {
    const { password } = this.#options;
    const secret = typeof password === 'function' ? await callHook(password as () => unknown, []) : password;
    const connection = new Connection(this.configFor(address, secret));
    const socket = connection.stream;
    // mysql2 gives Node no name for an address, and Node would then check the certificate against "localhost".
    if (isIP(address.host)) Object.assign(socket, { _host: address.host });
    connection.onCommandError = onError;
    const connected = new Promise<void>((resolve, reject) =>
      connection.connect((error) => (error ? reject(error) : resolve())),
    );
    return { connection, socket, connected: connected.then(() => restoreAutocommit(connection)) };
  }

  async observe(connection: Connection, withLag: boolean): Promise<Observation> {
    const { a, b, id, gtid } = (await ask(connection, OBSERVE))!;
    const writable = [a, b].every((value) => value === '0' || value === 'OFF');
    // domain-server-sequence for each domain. The sum grows with every transaction.
    const sequences = typeof gtid === 'string' && gtid !== '' ? gtid.split(',') : undefined;
    const position = sequences?.reduce((sum, each) => sum + BigInt(each.split('-')[2]!), 0n);
    return {
      writable,
      identity: String(id),
      timeline: 0,
      position,
      backlog: withLag && !writable ? await this.#backlog(connection) : 0,
    };
  }

  reset(connection: Connection): Promise<unknown> | undefined {
    const { serverStatus, _command: running } = connection;
    // Commands run in order, so this follows whatever the borrower left running.
    if (!running && (serverStatus & (IN_TRANSACTION | AUTOCOMMIT)) === AUTOCOMMIT) return undefined;
    return ask(connection, 'ROLLBACK').then(() => restoreAutocommit(connection));
  }

  end(connection: Connection): void {
    // The server closes the socket. The callback comes before the goodbye is written, so it must not.
    connection._realEnd(() => {});
  }

  classify(error: Error): Fault {
    const { errno = 0, code, fatal } = (error ?? {}) as { errno?: number; code?: string; fatal?: boolean };
    const known = Object.entries(FAULTS).find(([, numbers]) => numbers.includes(errno));
    if (known !== undefined) return known[0] as Fault;
    if (code === 'PROTOCOL_SEQUENCE_TIMEOUT') return 'busy';
    if (code === 'HANDSHAKE_NO_SSL_SUPPORT') return 'denied';
    if (code === 'HANDSHAKE_SSL_ERROR' && /certificate/i.test(error.message)) return 'denied';
    return fatal === true && classifyTransport(code) === 'query' ? 'lost' : classifyTransport(code);
  }

  async #backlog(connection: Connection): Promise<number> {
    try {
      const status = await ask(connection, 'SHOW REPLICA STATUS');
      return Number(status?.Seconds_Behind_Source ?? status?.Seconds_Behind_Master ?? Infinity) * 1000;
    } catch (error) {
      // It takes a privilege that the user may lack.
      if (this.classify(error as Error) === 'query') return Infinity;
      throw error;
    }
  }
}
