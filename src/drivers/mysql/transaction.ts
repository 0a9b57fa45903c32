import { badInput } from '../../base/input.js';
import type { Borrower, TransactionDriver } from '../../cluster/internal.js';
import { mysqlDriver } from './driver.js';
import type { BaseConnection } from './library.js';
import { StandIn } from './stand-in.js';
import type { Method } from './statement.js';

/** What the task of a transaction gets. With no callback, its calls give promises as those of `mysql2/promise` do. */
class TransactionConnection extends StandIn {
  readonly config: object;

  constructor(
    protected readonly real: BaseConnection,
    protected readonly borrower: Borrower<BaseConnection>,
  ) {
    super();
    this.config = real.config;
  }

  release(): never {
    throw badInput('The connection of db.transaction is given back for you, when the task ends');
  }

  end(): never {
    return this.release();
  }

  destroy(): never {
    return this.release();
  }

  // These would reach the connection after the transaction.
  override unprepare(): void {}
  override pause(): void {}
  override resume(): void {}

  protected override call(method: Method, args: unknown[]): unknown {
    if (args.some((each) => typeof each === 'function')) return super.call(method, args);
    return new Promise((resolve, reject) => {
      const done = (error: unknown, ...results: unknown[]): void => (error ? reject(error) : resolve(results));
      super.call(method, [...args.filter((each) => each !== undefined), done]);
    });
  }
}

/** Transactions on MySQL, which keeps no record of a transaction's fate that its client could ask for. */
export const mysqlTransactions: TransactionDriver<BaseConnection> = {
  commits:
    /(?:^|;)\s*(?:commit|begin(?:\s+work)?\s*(?:;|$)|start|stop|(?:create|drop)\s+(?!\s|temporary)|alter|rename|truncate|(?:un)?lock\s+table|grant|revoke|analyze|optimize|repair|check\s|flush|reset|change\s|(?:un)?install|(?:cache|load)\s+index|set\s+password|set\s[^;]*\bautocommit\b)/i,

  // What a comment with `!` holds is run.
  bare: (text) =>
    text.replace(
      /\/\*M?!\d*|\/\*[^]*?\*\/|\*\/|(?:#|--\s).*|'[^'\\]*(?:\\[^][^'\\]*)*'|"[^"\\]*(?:\\[^][^"\\]*)*"|`[^`]*`/g,
      ' ',
    ),

  async begin(connection, isolation) {
    if (isolation) await mysqlDriver.replay(connection, `SET TRANSACTION ISOLATION LEVEL ${isolation}`, undefined);
    await mysqlDriver.replay(connection, 'BEGIN', undefined);
  },

  wrap: (connection, guard) => new TransactionConnection(connection, guard),
  refresh: (connection) => mysqlDriver.ping(connection),
  prepare: async () => undefined,
  commit: (connection) => mysqlDriver.replay(connection, 'COMMIT', undefined).then(() => true),
  // Any other may come from half way through the commit, or from a proxy that has lost the server. 1205 is for a lock.
  isRefusal: async (_connection, error) =>
    mysqlDriver.classify(error) !== 'query' || (error as { errno?: number }).errno === 1205,
};
