import { inspect } from 'node:util';
import { performPlain, type Callback } from '../../base/callbacks.js';
import { emitSafely } from '../../base/emitter.js';
import type { Side } from '../../cluster/side.js';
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
    side.facade = {
      tell: (event, connection) =>
        event !== 'destroy' && emitSafely(this, event === 'create' ? 'connection' : event, connection),
    };
  }

  getConnection(callback: Callback<Connection>): void {
    void performPlain(() => this.#side.lease().then((lease) => Object.assign(lease.resource, { lease })), callback);
  }

  releaseConnection(connection: { release(): void }): void {
    connection.release();
  }

  override query(sql: unknown, values?: unknown, done?: Done): Command {
    const command = mysql.createQuery(sql, values, done, this.#connectionConfig);
    const { onResult } = command;
    // Rows that were streamed cannot be taken back, so such a query runs once, on a connection from `getConnection`.
    if (onResult === undefined || sql instanceof command.constructor) return super.query(sql, values, done);
    let unsent = true;
    this.#send(onResult, (connection, answer) => {
      // A command runs only once, so a repeat needs another.
      const next = unsent ? command : mysql.createQuery(sql, values, done, this.#connectionConfig);
      unsent = false;
      next.onResult = answer;
      connection.query(next);
    });
    return command;
  }

  execute(sql: unknown, values?: unknown, done: Done = () => {}): void {
    if (typeof values === 'function') this.execute(sql, undefined, values as Done);
    else this.#send(done, (connection, answer) => connection.execute(sql, values, answer));
  }

  end(callback?: Callback): void {
    void performPlain(() => this.#side.end(), callback);
  }

  [Symbol.dispose](): void {
    this.end();
  }

  /** A summary for `console.log`. */
  [inspect.custom](): string {
    return `ClusterPool ${inspect(this.#side.balancer)}`;
  }

  #send(done: Done, start: (connection: Connection, answer: Done) => void): void {
    this.#side.query(
      (connection) =>
        new Promise<[unknown, unknown]>((resolve, reject) => {
          start(connection, (error, rows, fields) => (error ? reject(error) : resolve([rows, fields])));
        }),
      ([rows, fields]) => {
        try {
          done(null, rows, fields);
        } catch (error) {
          // As an ordinary uncaught exception, and not a rejection.
          process.nextTick(() => {
            throw error;
          });
        }
      },
      (error) => process.nextTick(done, error),
    );
  }
}
