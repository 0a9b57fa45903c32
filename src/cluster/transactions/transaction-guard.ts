import type { EventEmitter } from 'node:events';
import { inThisContext } from '../../base/context.js';
import { messageOf, PoolError } from '../../base/errors.js';
import type { Connection, Holder } from '../hosts/connection.js';
import { isLoss, type Answer, type Borrower, type Driver, type Observation, type Statement } from '../driver.js';

export type Isolation = 'read uncommitted' | 'read committed' | 'repeatable read' | 'serializable';

/** What became of a transaction whose `COMMIT` got no answer. `pending` is worth asking again. */
export type Fate = 'committed' | 'aborted' | 'unknown' | 'pending';

/** Asks the present primary, over `client`, for the fate of one transaction. `lostAt` is when its answer was given up. */
export type Inquiry<C> = (client: C, lostAt: number) => Promise<Fate>;

/** How one database runs transactions. */
export interface TransactionDriver<C> {
  /** Matches the statements that may commit a transaction from inside. */
  readonly commits: RegExp;
  /** A text with no comments, and nothing between its quotes. */
  bare?(text: string): string;
  begin(client: C, isolation: Isolation | undefined): Promise<unknown>;
  /** What the task gets: something like `client`, whose statements go to `guard`. */
  wrap(client: C, guard: Borrower<C>): unknown;
  /** Makes `inTransaction` right after an error. */
  refresh(client: C): Promise<unknown>;
  /** Before `COMMIT`, notes what it takes to learn its fate. `read-only` if that makes no difference. */
  prepare(client: C, known: Observation, notifies: boolean): Promise<Inquiry<C> | 'read-only' | 'failed' | undefined>;
  /** `false` if the server rolled back instead. */
  commit(client: C): Promise<boolean>;
  /** Whether an error with which the server answered `COMMIT` proves that nothing was committed. Default: yes. */
  isRefusal?(client: C, error: unknown): Promise<boolean>;
}

/** Most statements are passed over by this test alone. A lone one of these kinds ends no transaction. */
const ORDINARY = /^\s*(?:select|insert|update|delete|with)\b[^;]*;?\s*$/i;
const ROLLBACK = /(?:^|;)\s*(?:rollback|abort)\b(?!(?:\s+(?:work|transaction))?\s+to\b)/i;

export function rolledBack(cause: unknown): PoolError {
  const why = cause === undefined ? '' : `, after an error that the task went on from: ${messageOf(cause)}`;
  return new PoolError('ERR_POOL_ROLLED_BACK', `The transaction was rolled back${why}`, cause);
}

/** Stands between one run of a task and its connection. It sends one statement at a time, and none outside the transaction. */
export class TransactionGuard<C extends EventEmitter> implements Holder<C> {
  readonly direct = false;
  /** The error that tells most, of those since the last statement that succeeded. */
  failure: unknown;
  /** The last error that may be worth another run. A task may go back to a savepoint before it throws that. */
  setback: unknown;
  /** Whether the task may have sent a notification, which is no write until the commit. */
  notifies = false;
  /** Whether the task may have committed something itself. */
  escaped = false;
  /** Why the transaction is over already, if it has been rolled back. */
  undone: Error | undefined;
  /** Whether the task has been given something that reaches the connection past this guard. */
  leaked = false;
  /** Why no further statement is sent. */
  #refusal: Error | undefined;
  /** Settles when the statements so far are over. */
  #last: Promise<void> | undefined;
  #running = 0;
  #onDeath: ((cause: Error) => void) | undefined;

  constructor(
    private readonly connection: Connection<C>,
    private readonly driver: Driver<C>,
    private readonly transactions: TransactionDriver<C>,
  ) {}

  /** The statements that the task has left running, if any. */
  get unfinished(): Promise<void> | undefined {
    return this.#running > 0 ? this.#last : undefined;
  }

  close(reason: Error): void {
    this.#refusal ??= reason;
  }

  excuse(): void {}

  recall(): void {}

  relay(): boolean {
    if (this.connection.death !== undefined) this.#onDeath?.(this.connection.death);
    return false;
  }

  /** Waits for `step`, but only while the connection lives. */
  unlessLost(step: unknown): Promise<unknown> {
    return new Promise((resolve, reject) => {
      Promise.resolve(step).then(resolve, reject);
      this.#onDeath = reject;
      this.relay();
    });
  }

  submit(statement: Statement<C>, answer: Answer): void {
    const reply = inThisContext(answer);
    const earlier = this.unfinished;
    this.#running++;
    this.leaked ||= statement.opaque === true;
    this.#last = earlier === undefined ? this.#run(statement, reply) : earlier.then(() => this.#run(statement, reply));
  }

  async #run(statement: Statement<C>, answer: Answer): Promise<void> {
    const refusal = this.#refusal ?? this.undone;
    const outcome = refusal === undefined ? await this.#send(statement) : ([refusal] as const);
    this.#running--;
    process.nextTick(answer, ...outcome);
  }

  async #send(statement: Statement<C>): Promise<Parameters<Answer>> {
    const { driver, transactions } = this;
    const { client } = this.connection;
    const text = ORDINARY.test(statement.text) ? '' : (transactions.bare?.(statement.text) ?? statement.text);
    this.escaped ||= transactions.commits.test(text);
    this.notifies ||= /notify/i.test(statement.text);
    const outcome = await new Promise<Parameters<Answer>>((resolve) => {
      statement.send(client, (...answer) => resolve(answer));
    }).catch((error: unknown): Parameters<Answer> => [error]);
    const [error] = outcome;
    if (!error) this.failure = undefined;
    else {
      const fault = driver.classify(error);
      if (fault === 'query') this.failure ??= error;
      else this.failure = this.setback = error;
      // The statement is still running, so there is no telling what it does to the transaction.
      if (fault === 'abandoned') this.undone = rolledBack(error);
      if (isLoss(fault) || fault === 'abandoned' || this.connection.death !== undefined) return outcome;
      await transactions.refresh(client).catch(() => {});
    }
    const rollsBack = !error && ROLLBACK.test(text);
    if (this.escaped || (driver.inTransaction(client) && !rollsBack)) return outcome;
    // What follows would be committed without what came before.
    if (error || rollsBack || statement.opaque) this.undone = rolledBack(error || undefined);
    else this.escaped = true;
    return outcome;
  }
}
