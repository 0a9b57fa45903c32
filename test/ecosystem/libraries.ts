import * as mikroMysql from '@mikro-orm/mysql';
import * as mikroPg from '@mikro-orm/postgresql';
import { PrismaPg } from '@prisma/adapter-pg';
import { PrismaClient } from '@prisma/client';
import { eq, sql as drizzleSql } from 'drizzle-orm';
import * as mysqlCore from 'drizzle-orm/mysql-core';
import { drizzle as drizzleMysql } from 'drizzle-orm/mysql2';
import { drizzle as drizzlePg } from 'drizzle-orm/node-postgres';
import * as pgCore from 'drizzle-orm/pg-core';
import knex from 'knex';
import { Kysely, MysqlDialect, PostgresDialect } from 'kysely';
import mysql from 'mysql2';
import pg from 'pg';
import { DataTypes, Sequelize } from 'sequelize';
import { DataSource, EntitySchema } from 'typeorm';
import { postgres } from './databases';

// For each library: `plain` gives what its recipe exports, but on one server and without spillway. `use` turns either
// into the same few calls, by the library's usual API: `read(id)` gives the name of the server if that has the item.

const samples = (kind) => `select samples.*, ${kind.zone} as zone from samples`;

const prisma = {
  plain: (_, url) => ({ prisma: new PrismaClient({ adapter: new PrismaPg(url) }) }),
  use: (kind, { prisma }) => ({
    write: (id) => prisma.items.createMany({ data: { id } }),
    transact: (id) => prisma.$transaction((tx) => tx.items.createMany({ data: { id } })),
    read: async (id) => (await prisma.served.findFirst({ where: { id } }))?.host,
    values: () => Promise.all([prisma.samples.findMany(), prisma.$queryRaw`select big, day, naive, doc from samples`]),
    close: () => prisma.$disconnect(),
  }),
};

const drizzle = {
  plain: (kind, url) => ({ orm: (kind === postgres ? drizzlePg : drizzleMysql)(url) }),
  use(kind, { orm }) {
    const { bigint, text, date, timestamp, json, pgTable, mysqlTable } = kind === postgres ? pgCore : mysqlCore;
    const table = pgTable ?? mysqlTable;
    const items = table('items', { id: bigint({ mode: 'number' }) });
    const served = table('served', { id: bigint({ mode: 'number' }), host: text() });
    const typed = table('samples', { big: bigint({ mode: 'bigint' }), day: date(), naive: timestamp(), doc: json() });
    const raw = () => orm.execute(drizzleSql.raw(samples(kind))).then((result) => result.rows ?? result[0]);
    return {
      write: async (id) => await orm.insert(items).values({ id }),
      transact: (id) => orm.transaction(async (tx) => await tx.insert(items).values({ id })),
      read: async (id) => (await orm.select().from(served).where(eq(served.id, id)))[0]?.host,
      values: () => Promise.all([orm.select().from(typed), raw()]),
      close: () => orm.$client?.end(),
    };
  },
};

const kysely = {
  plain(kind, url) {
    const dialect =
      kind === postgres
        ? new PostgresDialect({ pool: new pg.Pool({ connectionString: url }) })
        : new MysqlDialect({ pool: mysql.createPool(url) });
    const both = new Kysely({ dialect });
    return { writes: both, reads: both };
  },
  use: (_, { writes, reads }) => ({
    write: (id) => writes.insertInto('items').values({ id }).execute(),
    transact: (id) => writes.transaction().execute((tx) => tx.insertInto('items').values({ id }).execute()),
    read: async (id) => (await reads.selectFrom('served').selectAll().where('id', '=', id).executeTakeFirst())?.host,
    values: () => reads.selectFrom('samples').selectAll().execute(),
    close: () => writes.destroy().then(() => reads.destroy()),
  }),
};

const knexes = {
  plain(kind, url) {
    const both = knex({ client: kind === postgres ? 'pg' : 'mysql2', connection: url });
    return { writes: both, reads: both };
  },
  use: (_, { writes, reads }) => ({
    write: async (id) => await writes('items').insert({ id }),
    transact: (id) => writes.transaction((tx) => tx('items').insert({ id })),
    read: async (id) => (await reads('served').where({ id }).first())?.host,
    values: async () => await reads('samples'),
    close: () => writes.destroy().then(() => reads.destroy()),
  }),
};

const typeorm = {
  entities: () =>
    Object.entries({
      items: {},
      served: { host: { type: 'text' } },
      samples: { big: { type: 'bigint' }, flag: { type: Boolean }, day: { type: 'date' }, naive: { type: Date } },
    }).map(([name, rest]) => new EntitySchema({ name, columns: { id: { type: 'bigint', primary: true }, ...rest } })),
  async plain(kind, url) {
    const type = kind === postgres ? 'postgres' : 'mariadb';
    return { source: await new DataSource({ type, url, entities: this.entities() }).initialize() };
  },
  use: (kind, { source }) => ({
    write: (id) => source.manager.insert('items', { id }),
    transact: (id) => source.transaction((manager) => manager.insert('items', { id })),
    read: async (id) => (await source.manager.findOneBy('served', { id }))?.host,
    values: () => Promise.all([source.manager.find('samples'), source.query(samples(kind))]),
    close: () => source.destroy(),
  }),
};

const sequelizes = {
  plain: (_, url) => ({ sequelize: new Sequelize(url) }),
  use(kind, { sequelize }) {
    const { BIGINT, BOOLEAN, DATE, DATEONLY, TEXT } = DataTypes;
    const define = (name, rest) =>
      sequelize.define(
        name,
        { id: { type: BIGINT, primaryKey: true }, ...rest },
        { tableName: name, timestamps: false },
      );
    const [items, served] = [define('items'), define('served', { host: TEXT })];
    const typed = define('samples', { big: BIGINT, flag: BOOLEAN, day: DATEONLY, moment: DATE, naive: DATE });
    return {
      write: (id) => items.create({ id }),
      transact: (id) => sequelize.transaction((transaction) => items.create({ id }, { transaction })),
      read: async (id) => (await served.findByPk(id))?.host,
      values: async () => [(await typed.findOne()).get(), await sequelize.query(samples(kind), { type: 'SELECT' })],
      close: () => sequelize.close(),
    };
  },
};

const mikro = {
  entities: () =>
    Object.entries({
      items: {},
      served: { host: { type: 'string' } },
      samples: { big: { type: 'bigint' }, flag: { type: 'boolean' }, day: { type: 'date' }, naive: { type: 'Date' } },
    }).map(([name, rest]) => {
      const properties = { id: { type: 'number', primary: true, autoincrement: false }, ...rest };
      return new mikroPg.EntitySchema({ name, properties });
    }),
  async plain(kind, clientUrl) {
    const { MikroORM } = kind === postgres ? mikroPg : mikroMysql;
    return { orm: await MikroORM.init({ clientUrl, entities: this.entities() }) };
  },
  use: (kind, { orm }) => ({
    write: (id) => orm.em.fork().insert('items', { id }),
    transact: (id) => orm.em.fork().transactional((em) => em.insert('items', { id })),
    read: async (id) => (await orm.em.fork().findOne('served', { id }))?.host,
    values: async () => [{ ...(await orm.em.fork().findOne('samples', 1)) }, await orm.em.execute(samples(kind))],
    close: () => orm.close(),
  }),
};

/** By the first word of a recipe's heading. */
export const libraries = {
  Prisma: prisma,
  Drizzle: drizzle,
  Kysely: kysely,
  Knex: knexes,
  TypeORM: typeorm,
  Sequelize: sequelizes,
  MikroORM: mikro,
};
