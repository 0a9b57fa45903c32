import type { Client, QueryResult } from 'pg';
import { now } from '../../base/clock.js';
import { badInput } from '../../base/input.js';
import type { Inquiry, TransactionDriver } from '../../cluster/internal.js';
import { ask, codeOf } from './ask.js';
import { isSameRun, judgeCommit, type ServerState } from './fate.js';
import { TIMELINE } from './observe.js';
import { sendQuery, submitQuery } from './statement.js';

const STATE = `${TIMELINE}, extract(epoch from pg_postmaster_start_time()), pg_last_wal_replay_lsn() - '0/0'`;
const BEFORE = `select ${STATE}, txid_current_if_assigned(), pg_current_wal_insert_lsn() - '0/0',
  extract(epoch from clock_timestamp())`;

/** A crash resets the statistics, and leaves the postmaster running. */
const AFTER = `select ${STATE}, (select system_identifier from pg_control_system()),
  extract(epoch from clock_timestamp() - greatest(pg_postmaster_start_time(), (select stats_reset from pg_stat_archiver))),
  extract(epoch from pg_last_xact_replay_timestamp()), current_setting('synchronous_standby_names')`;

/** How many milliseconds a backend gets to finish its `COMMIT` by itself. */
const GRACE = 100;

type Row = Array<string | null>;

function stateOf([timeline, started, recoveredTo]: Row, identity: string): ServerState {
  return {
    identity,
    timeline: parseInt(timeline!, 16),
    started: started!,
    recoveredTo: recoveredTo ? BigInt(recoveredTo) : undefined,
  };
}

async function statusOf(client: Client, id: bigint): Promise<string | undefined> {
  try {
    return (await ask(client, `select txid_status(${id})`))[0]![0] ?? undefined;
  } catch (error) {
    if (codeOf(error) === '22023') return 'future';
    throw error;
  }
}

function inquiryFor(row: Row, identity: string, askedAt: number): Inquiry<Client> {
  const [, , , id, position, time] = row;
  const transaction = BigInt(id!);
  let terminated = false;
  return async (client, lostAt) => {
    const soundUntil = Number(time) * 1000 + Math.min(lostAt - askedAt, 1000) + 50;
    const before = { ...stateOf(row, identity), position: BigInt(position!), soundUntil };
    // The status first: should the server fail in between, the state shows it.
    const status = await statusOf(client, transaction);
    const [later = []] = await ask(client, AFTER);
    const [, , , cluster, unbrokenFor, lastReplayedAt, standbys] = later;
    const after = {
      ...stateOf(later, cluster!),
      status,
      unbroken: Number(unbrokenFor) * 1000 > now() - askedAt,
      lastReplayedAt: lastReplayedAt ? Number(lastReplayedAt) * 1000 : undefined,
    };
    const fate = judgeCommit(before, after);
    if (fate === 'pending' && now() - lostAt > GRACE) {
      terminated = true;
      await ask(
        client,
        `select pg_terminate_backend(pid) from pg_stat_activity where backend_xid::text = '${transaction % 2n ** 32n}'`,
      );
    }
    // Its wait for the synchronous standbys may have been cut short, so a later commit does the waiting.
    const unreplicated = terminated || (!isSameRun(before, after) && after.timeline === before.timeline);
    if (fate === 'committed' && standbys && unreplicated)
      await ask(client, `select pg_logical_emit_message(true, 'spillway', '')`);
    return fate;
  };
}

/** Transactions on PostgreSQL. */
export const pgTransactions: TransactionDriver<Client> = {
  commits: /(?:^|;)\s*(?:commit|prepare\s+transaction)\b|^\s*end\b/i,

  begin: (client, isolation) =>
    sendQuery(client, isolation ? `BEGIN ISOLATION LEVEL ${isolation}` : 'BEGIN') as Promise<unknown>,

  wrap(client, guard) {
    const refuse = (): never => {
      throw badInput('The client of db.transaction is given back for you, when the task ends');
    };
    const query = (config: unknown, values: unknown, callback: unknown): unknown =>
      submitQuery(guard, config, values, callback);
    return new Proxy(client, {
      get: (target, key) =>
        key === 'query' ? query : key === 'release' || key === 'end' ? refuse : Reflect.get(target, key),
    });
  },

  // An error leaves the transaction open, though failed.
  refresh: async () => {},

  async prepare(client, { identity, timeline }) {
    // The functions are withheld, and to call one would fail the transaction.
    if (timeline === 0) return undefined;
    const askedAt = now();
    try {
      const [row = []] = await ask(client, BEFORE);
      return row[3] === null ? 'read-only' : inquiryFor(row, identity, askedAt);
    } catch (error) {
      if (codeOf(error) === '25P02') return 'failed';
      throw error;
    }
  },

  commit: async (client) => ((await sendQuery(client, 'COMMIT')) as QueryResult).command !== 'ROLLBACK',
};
