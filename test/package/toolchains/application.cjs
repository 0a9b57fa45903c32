const assert = require('node:assert/strict');
const { once } = require('node:events');
const { createServer } = require('node:net');

async function closedPort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** Uses every entry point, as loaded by the caller, and queries both databases. */
module.exports = async ({ core, net, patterns, leases, redis, dynamodb, otel, postgres, mysql, pg }) => {
  const pgCluster = postgres.createCluster(process.env.POSTGRES_URL);
  const mysqlCluster = mysql.createCluster(process.env.MYSQL_URL);
  const stopMetrics = otel.instrument(pgCluster);
  try {
    assert.ok(pgCluster.writer instanceof pg.Pool);
    assert.equal((await pgCluster.reader.query('select 1 as n')).rows[0].n, 1);
    assert.equal((await mysqlCluster.writer.promise().query('select 2 as n'))[0][0].n, 2);
    await assert.rejects(pgCluster.writer.query('nonsense'), { code: '42601' });
  } finally {
    stopMetrics();
    await Promise.all([pgCluster.end(), mysqlCluster.end()]);
  }
  await assert.rejects(pgCluster.writer.query('select 1'), core.ClosedError);

  // The first creation fails, so that the code which backs off runs too.
  let attempts = 0;
  const pool = new core.Pool({ max: 1, create: async () => (attempts++ ? 'made' : assert.fail('not yet')) });
  assert.equal(await pool.acquire(), 'made');
  await assert.rejects(pool.acquire({ timeout: 1 }), { name: 'TimeoutError', code: 'ERR_POOL_TIMEOUT' });
  await pool.drain({ force: true });

  const { hostname, port } = new URL(process.env.POSTGRES_URL);
  const sockets = net.createSocketPool({ host: hostname, port: Number(port) });
  assert.ok(sockets instanceof core.Pool);
  assert.equal(await sockets.use((socket) => socket.remotePort), Number(port));
  await sockets.drain();

  // Under Jest, Node's own errors are not instances of the test's `Error`.
  const withDeadHost = postgres.createCluster(
    process.env.POSTGRES_URL.replace('@', `@127.0.0.1:${await closedPort()},`),
  );
  // The checks do not keep the process alive.
  const deadline = setTimeout(() => assert.fail('The dead host was never reported'), 30_000);
  const [[, cause]] = await Promise.all([once(withDeadHost, 'down'), withDeadHost.writer.query('select 1')]);
  clearTimeout(deadline);
  assert.equal(cause.code, 'ECONNREFUSED');
  await withDeadHost.end();

  assert.equal(await patterns.limit(1).run(() => 3), 3);
  assert.equal(await new leases.LeasePool({ resources: ['a'] }).use((key) => key), 'a');
  assert.throws(() => new redis.RedisDriver({}), /ioredis/);
  assert.throws(() => new dynamodb.DynamoDBDriver({}, 'table'), /DynamoDBClient/);
};
