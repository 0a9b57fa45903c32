import { inspect } from 'node:util';
import type { Client, PoolClient, PoolConfig } from 'pg';
import { performPlain, type Callback } from '../../base/callbacks.js';
import { emitSafely } from '../../base/emitter.js';
import { badInput } from '../../base/input.js';
import type { Lease } from '../../pool/lease.js';
import type { Address } from '../../cluster/driver.js';
import type { Side } from '../../cluster/side.js';
import { isBusy, type PgDriver } from './driver.js';
import { pg } from './library.js';

type Release = (destroy?: Error | boolean) => void;
type ConnectCallback = (error: Error | undefined, client: PoolClient | undefined, release: Release) => void;

const EVENTS = { create: 'connect', acquire: 'acquire', destroy: 'remove' };

// The published types of pg.Pool have overloads that a subclass cannot restate. Users get those types back.
const Base = pg.Pool as unknown as new (config: PoolConfig) => NodeJS.EventEmitter & { options: PoolConfig };

/** One side of a cluster as a `pg.Pool`. It extends that class because query builders test for it. */
export class ClusterPool extends Base {
  readonly #side: Side<Client>;

  constructor(side: Side<Client>, driver: PgDriver, fallback: Address) {
    super({});
    this.#side = side;
    side.facade = {
      prepare: (driver.configFor(fallback) as { onConnect?: (client: Client) => unknown }).onConnect,
      tell: (event, client) =>
        event === 'release' ? emitSafely(this, event, undefined, client) : emitSafely(this, EVENTS[event], client),
    };
    const options = (): PoolConfig => {
      const config = driver.configFor(side.host?.address ?? fallback);
      return Object.defineProperty(config, 'password', { value: config.password, enumerable: false });
    };
    // pg.Pool sets these as own properties, which would hide accessors of the class.
    Object.defineProperties(this, {
      options: { get: options, enumerable: false },
      ending: { get: () => side.state !== 'open' },
      ended: { get: () => side.state === 'closed' },
    });
  }

  get totalCount(): number {
    return this.#side.pools.reduce((sum, pool) => sum + pool.size, 0);
  }

  get idleCount(): number {
    return this.#side.pools.reduce((sum, pool) => sum + pool.available, 0);
  }

  get waitingCount(): number {
    return this.#side.balancer.waiting;
  }

  connect(callback?: ConnectCallback): Promise<PoolClient> | undefined {
    const lent = this.#side.lease().then(lend);
    if (callback === undefined) return lent;
    void performPlain(
      () => lent,
      (error: Error | null, client?: PoolClient) => callback(error ?? undefined, client, client?.release ?? (() => {})),
    );
    return undefined;
  }

  query(query: unknown, values?: unknown, callback?: Callback<unknown>): Promise<unknown> | undefined {
    if (typeof values === 'function') return this.query(query, undefined, values as Callback<unknown>);
    const run = (): Promise<unknown> => {
      if (typeof query === 'function' || typeof (query as { submit?: unknown } | undefined)?.submit === 'function') {
        throw badInput('pool.query takes text or a query config. For a cursor or a stream, use pool.connect()');
      }
      // As in pg.Pool, a callback inside a config is passed over.
      const config = (query as { callback?: unknown })?.callback
        ? { ...(query as object), callback: undefined }
        : query;
      const send = (client: Client): Promise<unknown> => client.query(config as string, values as unknown[]);
      return new Promise((resolve, reject) => this.#side.query(send, resolve, reject));
    };
    if (callback === undefined) return performPlain(run, undefined);
    void performPlain(run, (error: Error | null, result: unknown) =>
      (callback as (...args: unknown[]) => void)(error ?? undefined, result),
    );
    return undefined;
  }

  end(callback?: Callback): Promise<void> | undefined {
    const ended = performPlain(() => this.#side.end(), callback);
    return callback === undefined ? ended : undefined;
  }

  /** A summary for `console.log`: the options hold the password. */
  [inspect.custom](): string {
    return `ClusterPool ${inspect(this.#side.balancer)}`;
  }
}

/** The real client, since Kysely knows clients by identity, with a `release` that belongs to this loan alone. */
function lend(lease: Lease<Client>): PoolClient {
  let released = false;
  const release: Release = (destroy) => {
    if (released) throw new Error('This client has been released already');
    released = true;
    if (destroy) void lease.destroy();
    // Queries that were left running are part of the loan, so that no deadline cuts them and they hold the process.
    else if (isBusy(lease.resource)) lease.resource.once('drain', () => lease.release());
    else lease.release();
  };
  return Object.assign(lease.resource, { release }) as unknown as PoolClient;
}
