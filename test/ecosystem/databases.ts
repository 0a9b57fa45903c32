import { startMariadb } from '../../harness/mariadb';
import { startPostgres } from '../../harness/postgres';
import { waitUntil } from '../../harness/sandbox';
import { isInstalled } from '../support/servers';

/** `served` is `items` with the name of the server that was asked. `samples` has a row of values that drivers convert. */
export const postgres = {
  name: 'PostgreSQL',
  entry: 'spillway/pg',
  present: true,
  start: startPostgres,
  schema: [
    'create index on items (id)',
    `create view served as select id, current_setting('cluster_name') as host from items`,
    `create table samples as select 1 as id, 9007199254740993 as big, 12.50 as price, true as flag,
       date '2024-02-29' as day, timestamptz '2024-02-29 23:30:00.123Z' as moment, timestamp '2024-02-29 23:30' as naive,
       bytea '\\x00ff' as bytes, jsonb '{"a": [1]}' as doc, array['x', 'y'] as tags, interval '90 minutes' as span,
       tstzrange('2024-01-01Z', '2024-02-01Z') as during, array[date '2024-02-29'] as days, point(1, 2) as spot`,
    'grant select on served, samples to app',
  ],
  zone: `current_setting('timezone')`,
};

export const mariadb = {
  name: 'MySQL',
  entry: 'spillway/mysql',
  present: isInstalled('mariadbd', 'mariadb-server'),
  start: startMariadb,
  schema: [
    'create index by_id on items (id)',
    'create function server_name() returns text no sql return @@report_host',
    'create view served as select id, server_name() as host from items',
    `create table samples (id int, big bigint, price decimal(6, 2), flag boolean, day date, moment timestamp(3),
       naive datetime, bytes blob, doc json, bits bit(1), span time)`,
    `insert into samples values (1, 9007199254740993, 12.5, true, '2024-02-29', '2024-02-29 23:30:00.123',
       '2024-02-29 23:30', x'00ff', '{"a": [1]}', 1, '01:30')`,
  ],
  zone: '@@time_zone',
};

export const databases = [postgres, mariadb].filter(({ present }) => present);

/** Writes a row on the primary, and waits until every replica has it, and so all that came before. */
export async function replicate([primary, ...replicas], id) {
  await primary.admin(`insert into items values (${id})`);
  for (const replica of replicas)
    await waitUntil('replication', async () => (await replica.admin(`select 1 from items where id = ${id}`)).length);
}

/** Servers with the schema, and the item 0. */
export async function startWithSchema(kind) {
  const fleet = await kind.start();
  await fleet.servers[0].admin(...kind.schema);
  await replicate(fleet.servers, 0);
  return fleet;
}
