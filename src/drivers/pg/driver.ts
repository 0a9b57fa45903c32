import type { Socket } from 'node:net';
import type { Client, ClientConfig, QueryArrayConfig } from 'pg';
import {
  classifyTransport,
  type Address,
  type Attempt,
  type Driver,
  type Fault,
  type Observation,
} from '../../cluster/driver.js';
import { pg } from './library.js';

const WRITABLE = `not pg_is_in_recovery() and current_setting('transaction_read_only') = 'off'`;

const PAGE = 8192n;

/** Any user may run this. It is one simple query with no session state, so it passes through PgBouncer. */
const OBSERVE = `select ${WRITABLE},
  (select system_identifier from pg_control_system()),
  case when not pg_is_in_recovery() then substr(pg_walfile_name(pg_current_wal_flush_lsn()), 1, 8) end,
  case when pg_is_in_recovery() then pg_last_wal_receive_lsn() else pg_current_wal_flush_lsn() end - '0/0',
  case when pg_is_in_recovery() then pg_last_wal_replay_lsn() - '0/0' end,
  extract(epoch from now() - pg_last_xact_replay_timestamp()) * 1000`;

/** A server that withholds the WAL functions answers with one of these, and is asked for its role alone. */
const WITHHELD = ['0A000', '42501', '42883', '55000'];

/** The application's type parsers must not touch these answers. */
const AS_TEXT = { rowMode: 'array', types: { getTypeParser: () => String } };

const FAULTS: Array<[RegExp, Fault]> = [
  [/^57P0[1235]$/, 'lost'],
  [/^25006$/, 'readOnly'],
  [/^53300$/, 'full'],
  [/^(28...|3D000)$/, 'denied'],
];

/** The errors that pg raises itself have no code, and PgBouncer gives all of its own the code 08P01. */
const MESSAGES: Array<[RegExp, Fault]> = [
  [/^Connection terminated|is not queryable$/, 'lost'],
  [/^Query read timeout$/, 'busy'],
  [/^SASL|^The server does not support SSL|authentication failed$/, 'denied'],
  [/^no more connections allowed/, 'full'],
];

/** Whether the client has a query running. If so, it emits `drain` after its last. */
export function isBusy(client: Client): boolean {
  return !(client as unknown as { readyForQuery: boolean }).readyForQuery;
}

/** PostgreSQL through `pg`. */
export class PgDriver implements Driver<Client> {
  readonly #config: ClientConfig & { Client?: typeof Client };
  /** The clients whose last `ReadyForQuery` showed an open or failed transaction. */
  readonly #inTransaction = new WeakSet<Client>();
  readonly #withheld = new WeakSet<Client>();

  constructor(config: ClientConfig) {
    this.#config = config;
  }

  /** The options of a client of one host. pg checks a certificate against `host`, and calls a password function. */
  configFor({ host, port }: Address): ClientConfig {
    const { ssl } = this.#config;
    // pg changes this object, and hides `key` from a spread.
    const copy = typeof ssl === 'object' ? { ssl: { ...ssl, ...(ssl.key && { key: ssl.key }) } } : {};
    return { keepAlive: true, keepAliveInitialDelayMillis: 10_000, ...this.#config, ...copy, host, port };
  }

  async open(address: Address, onError: (error: Error) => void): Promise<Attempt<Client>> {
    const client = new (this.#config.Client ?? pg.Client)(this.configFor(address));
    const socket = client.connection.stream as Socket;
    client.connection.on('errorMessage', onError).on('readyForQuery', ({ status }: { status: string }) => {
      if (status === 'I') this.#inTransaction.delete(client);
      else this.#inTransaction.add(client);
    });
    const connected = client.connect();
    return { connection: client, socket, connected };
  }

  async observe(client: Client): Promise<Observation> {
    const text = this.#withheld.has(client) ? `select ${WRITABLE}` : OBSERVE;
    try {
      const { rows } = await client.query<string[]>({ text, ...AS_TEXT } as QueryArrayConfig);
      const [writable, identity = '', timeline, flushed, replayed, sinceReplay] = rows[0]!;
      // The log may be flushed up to the end of a page in the middle of a record, which no replica can replay yet.
      const written = flushed && BigInt(flushed) % PAGE !== 0n ? BigInt(flushed) : undefined;
      const position = replayed ? BigInt(replayed) : written;
      const backlog = written !== undefined && written > position! ? Number(sinceReplay) : 0;
      return {
        writable: writable === 't',
        identity,
        timeline: parseInt(timeline ?? '0', 16),
        position,
        backlog: text === OBSERVE ? backlog : Infinity,
      };
    } catch (error) {
      if (text !== OBSERVE || !WITHHELD.includes((error as { code: string }).code)) throw error;
      this.#withheld.add(client);
      return this.observe(client);
    }
  }

  reset(client: Client): Promise<unknown> | undefined {
    const rollBack = (): Promise<unknown> | undefined =>
      this.#inTransaction.has(client) ? client.query('ROLLBACK') : undefined;
    // A query that has failed may be ahead of the server's word on how that left the transaction.
    return isBusy(client) ? new Promise<void>((resolve) => client.once('drain', resolve)).then(rollBack) : rollBack();
  }

  end(client: Client): void {
    client.end().catch(() => {});
  }

  classify(error: Error): Fault {
    const {
      code = '',
      message = '',
      severity,
      routine,
    } = (error ?? {}) as Partial<Record<string, string>> & Partial<Error>;
    const own = code === '' || code === '08P01' ? MESSAGES.find(([pattern]) => pattern.test(message)) : undefined;
    // Class 08 is about our connection if it is fatal or comes from a proxy, which names no routine. Otherwise it is
    // about a statement's own, such as that of a foreign table.
    if (own === undefined && String(code).startsWith('08') && (severity === 'FATAL' || !routine)) return 'lost';
    return (own ?? FAULTS.find(([pattern]) => pattern.test(code)))?.[1] ?? classifyTransport(code);
  }
}
