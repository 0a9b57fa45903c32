// Compiled against the build by test/package/types.test.ts, and never run.
import type { Pool as MysqlPool } from 'mysql2';
import type { Pool as PgPool } from 'pg';
import { Balancer, Pool } from 'spillway';
import { LeasePool } from 'spillway/leases';
import * as mysql from 'spillway/mysql';
import { createSocketPool } from 'spillway/net';
import { instrument } from 'spillway/otel';
import { KeyedPool, limit, pooled, proxy, shared } from 'spillway/patterns';
import * as pg from 'spillway/pg';
import { expectTypeOf } from 'vitest';

const db = pg.createCluster({ hosts: [{ host: 'a' }], password: async () => 'secret', pool: { max: 5 } });
expectTypeOf(db.writer).toEqualTypeOf<PgPool>();
expectTypeOf(mysql.createCluster('mysql://a', { ssl: { ca: '' }, maxLag: '1s' }).reader).toEqualTypeOf<MysqlPool>();

const sockets = createSocketPool({ port: 1 });
for (const undo of [instrument(db), instrument(sockets), instrument(new Balancer<string>())]) undo();
expectTypeOf(shared(sockets).use((socket) => socket.bytesRead)).resolves.toEqualTypeOf<number>();

const clients = new Pool({ create: () => ({ size: 1, add: (a: number, b: number) => a + b }) });
expectTypeOf(proxy(clients)).not.toHaveProperty('size');
proxy(clients).add(1, 2, (_error, sum) => expectTypeOf(sum).toEqualTypeOf<number>());
expectTypeOf(proxy(shared(clients)).add(1, 2)).resolves.toEqualTypeOf<number>();
expectTypeOf(pooled(clients, (client, n: number) => client.add(n, n))(1)).resolves.toEqualTypeOf<number>();

const callsBack = (n: number, done: (error: Error | null, text?: string) => void) => done(null, String(n));
expectTypeOf(limit(1).run(callsBack, 1)).resolves.toEqualTypeOf<string>();
limit(1).run(callsBack, 1, (_error: Error | null, text: string) => text);
expectTypeOf(new KeyedPool({ create: callsBack }).acquire(1)).resolves.toEqualTypeOf<string>();

const keyed = new KeyedPool({ create: async (tenant: string) => ({ tenant }), destroy: (resource) => resource.tenant });
expectTypeOf(keyed.acquire('a')).resolves.toEqualTypeOf<{ tenant: string }>();
expectTypeOf(limit(1).run(async (n: number) => String(n), 1)).resolves.toEqualTypeOf<string>();
expectTypeOf(
  new LeasePool({ resources: [{ id: 1 }], key: ({ id }) => id }).use(({ id }) => id),
).resolves.toEqualTypeOf<number>();
