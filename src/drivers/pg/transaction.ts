import type { Client, QueryResult } from 'pg';
import { now } from '../../base/clock.js';
import { badInput } from '../../base/input.js';
import type { Inquiry, TransactionDriver } from '../../cluster/internal.js';
import { ask, codeOf } from './ask.js';
import { judgeCommit, type ServerState } from './fate.js';
import { TIMELINE } from './observe.js';
import { sendQuery, submitQuery } from './statement.js';

const STATE = `${TIMELINE}, extract(epoch from pg_postmaster_start_time()), pg_last_wal_replay_lsn() - '0/0'`;
const beforeCommit = (id: string): string =>
  `select ${STATE}, ${id}, pg_current_wal_insert_lsn() - '0/0', pg_current_wal_flush_lsn() - '0/0'`;
const [BEFORE, BEFORE_NOTIFYING] = [beforeCommit('txid_current_if_assigned()'), beforeCommit('txid_current()')];

/** A crash resets the statistics, and leaves the postmaster running. */
const AFTER = `select ${STATE}, (select system_identifier from pg_control_system()),
  extract(epoch from clock_timestamp() - pg_postmaster_start_time()),
  extract(epoch from clock_timestamp() - (select stats_reset from pg_stat_archiver)),
  current_setting('synchronous_standby_names')`;

const REPLAYED = `select ${STATE}, prefetch + hit + skip_init + skip_new + skip_fpw + skip_rep
  from pg_stat_recovery_prefetch`;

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

/** In one statement, since through a proxy two could reach different servers. */
async function askAfter(client: Client, id: bigint): Promise<Row> {
  try {
    return (await ask(client, `${AFTER}, txid_status(${id})`))[0]!;
  } catch (error) {
    if (codeOf(error) === '22023') return (await ask(client, `${AFTER}, 'future'`))[0]!;
    throw error;
  }
}

/** Servers before version 15 keep no count. */
async function countReplayed(client: Client, state: Row): Promise<number> {
  const [row] = await ask(client, REPLAYED).catch((error) =>
    codeOf(error).startsWith('42') ? [] : Promise.reject(error),
  );
  return row?.slice(0, 3).every((value, index) => value === state[index]) ? Number(row[3]) : 0;
}

function inquiryFor(row: Row, identity: string, askedAt: number): Inquiry<Client> {
  const [, , , id, position, flushed] = row;
  const transaction = BigInt(id!);
  const before = { ...stateOf(row, identity), position: BigInt(position!), flushed: BigInt(flushed!) };
  return async (client, lostAt) => {
    const later = await askAfter(client, transaction);
    const [, , , cluster, runningFor, uncrashedFor, standbys, status] = later;
    const [running, uncrashed] = [runningFor, uncrashedFor].map((span) => Number(span) * 1000 > now() - askedAt);
    const after = {
      ...stateOf(later, cluster!),
      status: status ?? undefined,
      unbroken: running! && uncrashed!,
      uncrashed,
      replayedBlocks: uncrashed ? undefined : await countReplayed(client, later),
    };
    const fate = judgeCommit(before, after);
    if (fate === 'pending' && now() - lostAt > GRACE) {
      await ask(
        client,
        `select pg_terminate_backend(pid) from pg_stat_activity where backend_xid::text = '${transaction % 2n ** 32n}'`,
      );
    }
    // Its wait for the synchronous standbys may have been cut short, so a later commit does the waiting.
    if (fate === 'committed' && standbys && after.timeline === before.timeline)
      await ask(client, `select pg_logical_emit_message(true, 'spillway', '')`);
    return fate;
  };
}

/** Transactions on PostgreSQL. */
export const pgTransactions: TransactionDriver<Client> = {
  commits: /(?:^|;)\s*(?:commit|end|prepare\s+transaction)\b/i,

  bare: (text) =>
    text.replace(
      /--.*|\/\*[^]*?\*\/|\be'[^'\\]*(?:(?:\\[^]|'')[^'\\]*)*'|'[^']*'|"[^"]*"|(?<!\w)(\$(?:[a-z_]\w*)?\$)[^]*?\1/gi,
      ' ',
    ),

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

  // An error comes before the word on how it has left the transaction.
  refresh: (client) => ask(client, ''),

  async prepare(client, { identity, timeline }, notifies) {
    // The functions are withheld, and to call one would fail the transaction.
    if (timeline === 0) return undefined;
    const askedAt = now();
    try {
      const [row = []] = await ask(client, notifies ? BEFORE_NOTIFYING : BEFORE);
      return row[3] === null ? 'read-only' : inquiryFor(row, identity, askedAt);
    } catch (error) {
      if (codeOf(error) === '25P02') return 'failed';
      throw error;
    }
  },

  commit: async (client) => ((await sendQuery(client, 'COMMIT')) as QueryResult).command !== 'ROLLBACK',

  // An error that ends the session, such as a failed flush, may come after the commit record.
  isRefusal: (client) =>
    ask(client, '').then(
      () => true,
      () => false,
    ),
};
