import type { EventEmitter } from 'node:events';
import { Repeater } from '../../balancer/internal.js';
import { keepAlive, now } from '../../base/clock.js';
import { ClosedError, messageOf, PoolError } from '../../base/errors.js';
import { callHook } from '../../base/hooks.js';
import { isLoss } from '../driver.js';
import type { Endpoint } from '../lending/endpoint.js';
import type { Host } from '../hosts/host.js';
import type { ConnectionLease } from '../lending/pool-group.js';
import type { Scope } from '../sessions/sessions.js';
import { rolledBack, TransactionGuard } from './transaction-guard.js';
import type { Fate, Inquiry, Isolation, TransactionDriver } from './transaction-guard.js';

/** For how many milliseconds the fate of a `COMMIT` is sought, when a primary comes and goes meanwhile. */
const INQUIRY_LIMIT = 30_000;

// One for all, since an error costs a stack trace and a late query is rare.
const OVER = new ClosedError('This run of the transaction is over, so its client takes no more queries');

const pause = (span: number): Promise<void> => new Promise((resolve) => setTimeout(resolve, span));

function commitUnknown(cause: unknown): PoolError {
  const message = `The transaction may or may not have been committed: ${messageOf(cause)}`;
  return new PoolError('ERR_POOL_COMMIT_UNKNOWN', message, cause);
}

/** The promises of mysql2 give a copy of an error, and a task may wrap one. */
function isCausedBy(error: unknown, cause: unknown): boolean {
  return (
    cause !== undefined && [error, (error as Error | null)?.cause].some((each) => messageOf(each) === messageOf(cause))
  );
}

export interface TransactionSettings {
  readonly retry: number;
  readonly isolation: Isolation | undefined;
}

/** Runs a task between `BEGIN` and `COMMIT`, and again only when it is certain that nothing was committed. */
export class Transaction<C extends EventEmitter, R> extends Repeater<R> {
  readonly #scope: Scope | undefined;
  #retries = 0;
  #lastError: unknown;
  /** Earlier runs whose `COMMIT` a promotion cut off, each with the timeline that was last found to lack it. */
  readonly #cutOff: Array<{ inquiry: Inquiry<C>; timeline: number; value: R; error: unknown }> = [];

  constructor(
    private readonly endpoint: Endpoint<C>,
    private readonly transactions: TransactionDriver<C>,
    private readonly task: (client: never) => unknown,
    private readonly settings: TransactionSettings,
    done: (error: unknown, value: R | undefined, failed: boolean) => void,
  ) {
    super(done);
    this.#scope = endpoint.sessions.current();
  }

  protected attempt(): void {
    const lease = this.endpoint.take(undefined);
    if (lease !== undefined) return void this.#run(lease);
    this.endpoint.wait(undefined).then(
      (lease) => this.#run(lease),
      (error: unknown) => this.withdraw(error instanceof ClosedError ? (this.#lastError ?? error) : error),
    );
  }

  async #run(lease: ConnectionLease<C>): Promise<void> {
    const { endpoint, transactions } = this;
    const { driver } = endpoint;
    const connection = lease.resource;
    const { client } = connection;
    const guard = new TransactionGuard(connection, driver, transactions);
    const own = <V>(step: Promise<V>): Promise<V> =>
      step.catch((error: unknown) => Promise.reject((guard.failure = error)));
    connection.borrower = guard;
    let value: R;
    let inquiry;
    const { timeline } = connection.host.observation!;
    try {
      // A second promotion may be of a server that did get the commit.
      for (const run of this.#cutOff.filter((each) => each.timeline !== timeline)) {
        const fate = await own(run.inquiry(client, now()));
        run.timeline = timeline;
        if (fate === 'aborted') continue;
        endpoint.giveBack(lease);
        endpoint.sessions.wrote(this.#scope);
        return fate === 'committed' ? this.succeed(run.value) : this.fail(commitUnknown(run.error), false);
      }
      await own(transactions.begin(client, this.settings.isolation));
      value = (await guard.unlessLost(callHook(this.task, [transactions.wrap(client, guard)]))) as R;
      while (guard.unfinished !== undefined) await guard.unlessLost(guard.unfinished);
      guard.close(OVER);
      if (guard.undone !== undefined) throw guard.undone;
      inquiry = await own(transactions.prepare(client, connection.host.observation!, guard.notifies));
      if (inquiry === 'failed') throw rolledBack(guard.failure);
      if (connection.death !== undefined) throw connection.death;
    } catch (error) {
      guard.close(OVER);
      return this.#undo(lease, guard, error);
    }

    try {
      const committed = await own(transactions.commit(client));
      endpoint.sessions.wrote(this.#scope);
      endpoint.giveBack(lease, guard.leaked);
      return committed ? this.succeed(value) : this.fail(rolledBack(guard.failure), false);
    } catch (error) {
      const fault = driver.classify(error);
      const answered = !isLoss(fault) && fault !== 'abandoned' && connection.death === undefined;
      if (answered && ((await transactions.isRefusal?.(client, error)) ?? true)) return this.#undo(lease, guard, error);
      endpoint.giveBack(lease, true, error);
      const { fate, judgedOn = timeline } = guard.escaped ? { fate: 'unknown' } : await this.#findFate(inquiry);
      if (fate === 'aborted' && judgedOn !== timeline)
        this.#cutOff.push({ inquiry: inquiry as Inquiry<C>, timeline: judgedOn, value, error });
      endpoint.sessions.wrote(this.#scope);
      if (fate === 'committed') this.succeed(value);
      else if (fate === 'aborted') this.fail(error, this.#backOff(error));
      else this.fail(commitUnknown(error), false);
    }
  }

  /** No `COMMIT` of ours has taken effect, or can. */
  async #undo(lease: ConnectionLease<C>, guard: TransactionGuard<C>, error: unknown): Promise<void> {
    const { endpoint } = this;
    const { driver } = endpoint;
    const connection = lease.resource;
    const host = connection.host as Host<C>;
    // The task's own error may be from some other socket, so only the connection's errors count.
    const swallowed = error instanceof PoolError && error.code === 'ERR_POOL_ROLLED_BACK';
    const fault = driver.classify(guard.failure ?? (isCausedBy(error, guard.setback) ? guard.setback : undefined));
    const lost = connection.death !== undefined || isLoss(fault);
    const idle = !lost && fault !== 'abandoned' && guard.unfinished === undefined;
    // Waited for, so that its locks are gone when the caller hears.
    const clean =
      idle &&
      (await guard.unlessLost(driver.reset(connection.client)).then(
        () => true,
        () => false,
      ));
    endpoint.giveBack(lease, !clean || guard.leaked, error);

    if (guard.escaped) {
      endpoint.sessions.wrote(this.#scope);
      return this.fail(lost ? commitUnknown(error) : error, false);
    }
    let repeatable = lost || (!swallowed && (fault === 'conflict' || fault === 'unfit'));
    if (fault === 'readOnly' && !swallowed) {
      await keepAlive(host.checker.verify());
      repeatable = host !== endpoint.topology.election.primary || host.observation!.server !== connection.server;
    }
    this.fail(error, repeatable && this.#backOff(error));
  }

  /** `judgedOn` is the timeline of the primary that was asked. */
  async #findFate(inquiry: Inquiry<C> | 'read-only' | undefined): Promise<{ fate: Fate; judgedOn?: number }> {
    if (typeof inquiry !== 'function') return { fate: inquiry === 'read-only' ? 'committed' : 'unknown' };
    const { endpoint } = this;
    const lostAt = now();
    let fate: Fate = 'pending';
    let lease: ConnectionLease<C> | undefined;
    for (let delay = 5; fate === 'pending' && now() - lostAt < INQUIRY_LIMIT; delay = Math.min(2 * delay, 250)) {
      // It goes ahead of the queue and keeps its connection, since the others may all wait for this transaction's locks.
      lease ??= await endpoint.wait(undefined, true).catch(() => undefined);
      if (lease === undefined) break;
      try {
        fate = await inquiry(lease.resource.client, lostAt);
      } catch (error) {
        if (!isLoss(endpoint.driver.classify(error)) && lease.resource.death === undefined) fate = 'unknown';
        endpoint.giveBack(lease, true, error);
        lease = undefined;
      }
      if (fate === 'pending') await pause(delay);
    }
    const judgedOn = lease?.resource.host.observation?.timeline;
    if (lease !== undefined) endpoint.giveBack(lease);
    return { fate: fate === 'pending' ? 'unknown' : fate, judgedOn };
  }

  /** Tells, after a pause, whether there is a retry left. The jitter keeps rivals from meeting again. */
  async #backOff(error: unknown): Promise<boolean> {
    this.#lastError = error;
    if (this.#retries >= this.settings.retry) return false;
    await pause(Math.min(20 * 3 ** this.#retries++, 1000) * (0.25 + Math.random() * 0.75));
    return true;
  }
}
