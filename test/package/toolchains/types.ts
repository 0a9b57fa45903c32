import type { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import type { Redis } from 'ioredis';
import type { Pool as MysqlPool } from 'mysql2';
import type { Pool as PgPool } from 'pg';
import { Pool } from 'spillway';
import { LeasePool } from 'spillway/leases';
import { DynamoDBDriver } from 'spillway/leases/dynamodb';
import { RedisDriver } from 'spillway/leases/redis';
import { createCluster as createMysqlCluster } from 'spillway/mysql';
import { createSocketPool } from 'spillway/net';
import { instrument } from 'spillway/otel';
import { limit } from 'spillway/patterns';
import { createCluster } from 'spillway/pg';

declare const redis: Redis;
declare const dynamodb: DynamoDBClient;

export const pool = new Pool({ create: () => 42 });
export const writer: PgPool = createCluster('postgres://db/shop').writer;
export const reader: MysqlPool = createMysqlCluster('mysql://db/shop').reader;
export const leases = [new RedisDriver(redis), new DynamoDBDriver(dynamodb, 'leases')].map(
  (driver) => new LeasePool({ driver, resources: ['a'] }),
);
export const others = [instrument(createSocketPool({ port: 1 })), limit(1)];

// @ts-expect-error The types are really there, and are not `any`.
export const wrong: Promise<string> = pool.acquire();
