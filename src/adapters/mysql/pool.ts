import { inspect } from 'node:util';
import { performPlain, type Callback } from '../../pool/callbacks.js';
import { keepAlive } from '../../pool/clock.js';
import { emitSafely } from '../../pool/emitter.js';
import type { Side } from '../cluster/side.js';
import type { Connection } from './connection.js';
import { mysql, type Command, type Done } from './library.js';

/** One side of a cluster as a mysql2 pool. It inherits `promise`, `escape`, `escapeId` and `format`. */
export class ClusterPool extends mysql.Pool {
  readonly #side: Side<Connection>;
  readonly #connectionConfig: object;

  /** `connectionConfig` has no password: it only tells how to format queries. */
  constructor(side: Side<Connection>, connectionConfig: object) {
    super({ config: { connectionConfig } });
    this.#side = side;
    this.#connectionConfig = connectionConfig;
    side.onPool = (pool) => {
      pool.on('create', (connection) => emitSafely(this, 'connection', connection));
      pool.on('acquire', (connection) => emitSafely(this, 'acquire', connection));
      pool.on('release', (connection) => emitSafely(this, 'release', connection));
    };
  }

  getConnection(callback: (error: Error | null, connection?: Connection) => void): void {
    this.#side.balancer.lease((error, lease) => {
      if (error) return callback(error);
      lease.resource.lease = lease;
      callback(null, lease.resource);
    });
  }

  releaseConnection(connection: { release(): void }): void {
    connection.release();
  }

  override query(sql: unknown, values?: unknown, done?: Done): Command {
    const command = mysql.createQuery(sql, values, done, this.#connectionConfig);
    // Rows that were streamed cannot be taken back, so such a query runs once, on a connection from `getConnection`.
    if (command.onResult === undefined || sql instanceof command.constructor) return super.query(sql, values, done);
    this.#send('query', sql, values, (...outcome) => {
      command.onResult!(...outcome);
      command.emit('end');
    });
    return command;
  }

  execute(sql: unknown, values?: unknown, done?: Done): void {
    this.#send('execute', sql, values, typeof values === 'function' ? (values as Done) : (done ?? (() => {})));
  }

  end(callback?: Callback): void {
    void performPlain(() => keepAlive(this.#side.end()), callback);
  }

  [Symbol.dispose](): void {
    this.end();
  }

  /** A summary for `console.log`. */
  [inspect.custom](): string {
    return `ClusterPool ${inspect(this.#side.balancer)}`;
  }

  #send(method: 'query' | 'execute', sql: unknown, values: unknown, done: Done): void {
    const send = (connection: Connection): Promise<unknown[]> =>
      new Promise((resolve, reject) => {
        const answer: Done = (error, ...results) => (error ? reject(error) : resolve(results));
        connection[method](sql, typeof values === 'function' ? undefined : values, answer);
      });
    void performPlain(
      () => this.#side.query(send),
      (error: Error | null, results: unknown[] = []) => done(error, ...results),
    );
  }
}
