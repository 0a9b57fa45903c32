import { setTimeout as sleep } from 'node:timers/promises';

async function withConnection({ driver, pool }, task) {
  const connection = await driver.connect(pool);
  connection.on('error', ignore);
  try {
    return await task((sql) => driver.query(connection, sql));
  } finally {
    connection.off('error', ignore).release();
  }
}

const ignore = () => {};

/** Small programs that know nothing of spillway. Rows with the id `key` are the pool's own. */
export const programs = {
  'a query with values': ({ driver, pool }) => driver.withValues(pool, [7, 'naïve', new Date(1e12)]),

  'a transaction of nine statements': (context) =>
    withConnection(context, async (query) => {
      await query('begin');
      for (let count = 0; count < 6; count++) await query(`insert into items values (${context.key})`);
      await query('commit');
      return query(`select count(*) as count from items where id = ${context.key}`);
    }),

  'an error, and another query on its connection': (context) =>
    withConnection(context, async (query) => [
      await query('select * from missing').catch(({ code, message }) => ({ code, message })),
      await query('select 1 as one'),
    ]),

  'two queries at once': async ({ driver, pool }) => {
    const queries = [1, 2].map((number) => driver.query(pool, `select ${number} as number`));
    await Promise.allSettled(queries);
    return Promise.all(queries);
  },

  'a query that runs for 6 s': ({ driver, pool }) => driver.query(pool, `select ${driver.sleep(6)} as slept`),

  'a write after 6 s of rest': async ({ driver, pool, key }) => {
    await sleep(6000);
    return driver.query(pool, `insert into items values (${-key}) returning ${driver.serverName} as server`);
  },
};
