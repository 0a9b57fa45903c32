import { describe, expect, it } from 'vitest';
import { effectOf } from '../../src/cluster/lending/statement-effect';
import { SessionSettings } from '../../src/cluster/lending/session-settings';

const EFFECTS = {
  none: [
    'select 1',
    'select * from settings where reset = 1',
    'update items set id = 1',
    'update items\nset id = 1',
    'begin',
    'begin; set local role admin',
    'set local statement_timeout = 1',
    'begin; set transaction read only; select 1',
    `select * from notes where body = 'first; set x := 1'`,
    'lock table items in share mode',
    'set constraints all deferred',
    'set statement max_statement_time = 1 for select 1',
    `select set_config('app.tenant', $1, true)`,
    `select set_config('app.tenant', lower($1), true)`,
    'declare c cursor for select 1',
    'create table t (id int)',
    'select 1 /* set role admin */',
    'select pg_advisory_xact_lock(1)',
    'select f(a := 1)',
  ],
  next: ['SET TRANSACTION ISOLATION LEVEL SERIALIZABLE'],
  setting: [
    `set sql_mode = concat(@@sql_mode, ',ANSI')`,
    'set @a = 1, @b = 2',
    `set time zone 'UTC'`,
    `SET TIME ZONE INTERVAL '+00:00' HOUR TO MINUTE;`,
    `SET client_min_messages TO warning;SET TIME ZONE 'UTC';`,
    'set role reporting',
    'set session authorization reporting',
    'set search_path to a, b',
    `set app.note = 'a; b'`,
    'set session characteristics as transaction isolation level repeatable read',
    'set session transaction isolation level read committed',
    'reset role',
    'discard all',
    `select set_config('app.tenant', $1, false)`,
    `SELECT pg_catalog.set_config('search_path', '', false);`,
    `  /* traced */ -- why\n set names utf8mb4`,
    `# why\nset names utf8mb4`,
    `/**/ set names utf8mb4`,
    `set time_zone = '+02:00'`,
    'set @tenant = 7',
    'set @tenant := 7',
    'use shop',
  ],
  opaque: [
    'create temporary table t (id int)',
    'CREATE GLOBAL TEMP TABLE t (id int)',
    'create table pg_temp.t (id int)',
    'select 1 into temp t',
    'select 1 into @one',
    'select @one := 1',
    'select @`a b` := 1',
    'prepare p as select 1',
    'listen news',
    'declare c cursor with hold for select 1',
    'select pg_advisory_lock(1)',
    'select pg_try_advisory_lock_shared(1)',
    `select get_lock('a', 0)`,
    'lock tables items read',
    'lock table items read',
    'do $$ begin perform 1; end $$',
    `select set_config('app.tenant', name, false) from tenants`,
    `select id, set_config('app.tenant', '1', false)`,
    'set role reporting; select 1',
    `/*!40101 SET NAMES utf8 */`,
    `/*M!100100 SET NAMES utf8 */`,
    // Each would give another value, or act on another server, if it were run again.
    'set @count = @count + 1',
    'set @since = now()',
    'set @last = (select max(id) from items)',
    `select set_config('app.request', gen_random_uuid()::text, false)`,
    'set global max_connections = 1',
    'set @@global.max_connections = 1',
    `set password = 'new'`,
    // On PostgreSQL the first string ends at the backslash.
    `select 'a\\'; set role reporting; select 'b'`,
    `select $$'$$; set role reporting; select ''`,
  ],
};

describe.each(Object.entries(EFFECTS))('the effect "%s"', (effect, statements) => {
  it.each(statements)('is that of: %s', (text) => expect(effectOf(text)).toBe(effect));
});

function sessionWith(...statements) {
  const settings = new SessionSettings();
  for (const each of statements) settings.record(typeof each === 'string' ? { text: each } : each);
  return settings;
}
const tenant = (value) => ({ text: `select set_config('app.tenant', $1, false)`, values: [value] });
const assign = (values) => ({ text: 'set @a = :a', values });

it.each([
  ['nothing, to a session with the same', ['set a = 1'], ['set a = 1'], []],
  ['all, in order, to a new session', [], ['set role r', 'set a = 1'], ['set role r', 'set a = 1']],
  [
    'the last value of each name',
    [],
    ['set a = 1', 'set b = 1', 'SET SESSION A TO 2'],
    ['set b = 1', 'SET SESSION A TO 2'],
  ],
  ['the wanted value over another', ['set a = 1'], ['set a = 2'], ['set a = 2']],
  ['a reset in place of what it undid', [], ['set role r', 'reset role'], ['reset role']],
  ['nothing from before `discard all`', [], ['set a = 1', 'discard all'], ['discard all']],
  ['the wanted parameter over another', [tenant('1')], [tenant('2')], [tenant('2').text]],
  ['the wanted object over another', [assign({ a: 1 })], [assign({ a: 2 })], ['set @a = :a']],
  ['an empty string over null', [tenant(null)], [tenant('')], [tenant('').text]],
  ['no way from a session with more', ['set role r'], [], undefined],
  ['no way from a session with others', ['set a = 1'], ['set b = 1'], undefined],
  ['both of two names that begin alike', [], ['set @`a` = 1', 'set @`b` = 1'], ['set @`a` = 1', 'set @`b` = 1']],
])('replays %s', (_, own, wanted, steps) => {
  expect(
    sessionWith(...own)
      .stepsTo(sessionWith(...wanted))
      ?.map(({ text }) => text),
  ).toEqual(steps);
});

it('replays the values that were sent, though the caller has changed its array since', () => {
  const statement = tenant('1');
  const model = sessionWith(statement);
  statement.values[0] = '2';
  expect(sessionWith().stepsTo(model)[0].values).toEqual(['1']);
});

it('finds no way from a session that holds something opaque', () => {
  const spoilt = sessionWith('set a = 1');
  spoilt.spoil();
  expect([spoilt.replayable, spoilt.stepsTo(sessionWith())]).toEqual([false, undefined]);
});

it('keeps one setting that is made often, and gives up on very many', () => {
  const many = (make) => sessionWith(...Array.from({ length: 100 }, (_, index) => make(index)));
  expect(many((index) => `set a = ${index}`).replayable).toBe(true);
  expect(many((index) => `set search_path to t${index}, public`).replayable).toBe(true);
  expect(many(tenant).replayable).toBe(true);
  expect(many((index) => `set a${index} = 1`).replayable).toBe(false);
});
