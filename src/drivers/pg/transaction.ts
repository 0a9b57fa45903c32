import type { Client, QueryResult } from 'pg';
import { now } from '../../base/clock.js';
import { badInput } from '../../base/input.js';
import type { Inquiry, TransactionDriver } from '../../cluster/internal.js';
import { ask, codeOf, readLsn } from './ask.js';
import { judgeCommit, type ServerState } from './commit-fate.js';
import { TIMELINE } from './observe.js';
import { sendQuery, submitQuery } from './statement.js';

const STATE = `${TIMELINE}, extract(epoch from pg_postmaster_start_time()), pg_last_wal_replay_lsn() - '0/0'`;
const PROGRESS = 'pg_backend_pid(), pg_current_wal_insert_lsn(), pg_current_wal_flush_lsn()';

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

/** The `STATE` of each client that has a backend to itself. No backend outlives a change of it. */
const states = new WeakMap<Client, Row>();

/** Gives the transaction's id, `PROGRESS` and `STATE`. The last is half the cost, so it is not asked for if known. */
async function askBefore(client: Client, notifies: boolean): Promise<Row> {
  const known = states.get(client);
  const id = notifies ? 'txid_current()' : 'txid_current_if_assigned()';
  const [row = []] = await ask(client, `select ${id}, ${PROGRESS}${known ? '' : `, ${STATE}`}`);
  // A pooler makes up the id that it gives at the login.
  const isOwn = Number(row[1]) === (client as Client & { processID?: number }).processID;
  if (known === undefined) {
    if (isOwn) states.set(client, row.slice(4));
    return row;
  }
  if (isOwn) return [...row, ...known];
  states.delete(client);
  return askBefore(client, notifies);
}

function inquiryFor(row: Row, identity: string, askedAt: number): Inquiry<Client> {
  return async (client, lostAt) => {
    const [id, , position, flushed, ...state] = row;
    const transaction = BigInt(id!);
    const before = { ...stateOf(state, identity), position: readLsn(position!), flushed: readLsn(flushed!) };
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
      const row = await askBefore(client, notifies);
      return row[0] === null ? 'read-only' : inquiryFor(row, identity, askedAt);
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
