// Compiled against the build by test/package/types.test.ts, and never run.
import type { QueryError, ResultSetHeader, RowDataPacket } from 'mysql2';
import type { PoolClient } from 'pg';
import * as mysql from 'spillway/mysql';
import * as pg from 'spillway/pg';
import { expectTypeOf } from 'vitest';

const shop = pg.createCluster('postgres://a');
const id = shop.transaction(
  async (client) => {
    expectTypeOf(client).toEqualTypeOf<PoolClient>();
    return (await client.query<{ id: number }>('select $1 as id', [1])).rows[0]!.id;
  },
  { retry: 5, isolation: 'serializable' },
);
expectTypeOf(id).resolves.toEqualTypeOf<number>();
shop.transaction<number>(
  (client, done) => void client.query('select 1', (error, result) => done(error, result.rows.length)),
  (_error, count) => expectTypeOf(count).toExtend<number | undefined>(),
);
shop.transaction((client, done) => client.query('select 1', (error) => done(error)));
// @ts-expect-error There is no such level.
shop.transaction(() => {}, { isolation: 'snapshot' });

const blog = mysql.createCluster('mysql://a');
const inserted = blog.transaction(async (connection) => {
  expectTypeOf(connection).not.toBeAny();
  const [rows] = await connection.query<RowDataPacket[]>('select ?', [1]);
  expectTypeOf(rows).toEqualTypeOf<RowDataPacket[]>();
  expectTypeOf(connection.escape(1)).toEqualTypeOf<string>();
  return (await connection.execute<ResultSetHeader>('insert into items values (?)', [1]))[0].insertId;
});
expectTypeOf(inserted).resolves.toEqualTypeOf<number>();
blog.transaction<number>((connection, done) => {
  connection.query<RowDataPacket[]>('select 1', (error, rows) => {
    expectTypeOf(error).toEqualTypeOf<QueryError | null>();
    connection.execute<ResultSetHeader>('do ?', [rows.length], (error, { insertId }) => done(error, insertId));
  });
});
blog.transaction((connection, done) => void connection.query('select 1', (error) => done(error)));

declare const cookie: string | undefined;
expectTypeOf(shop.session((session) => session.token(), { after: cookie })).resolves.toEqualTypeOf<string>();
blog.session<string>(
  (session, done) => void session.token(done),
  (_error, token) => expectTypeOf(token).toExtend<string | undefined>(),
);
