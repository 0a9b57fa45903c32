import { once } from 'node:events';
import { CreateTableCommand, DynamoDBClient } from '@aws-sdk/client-dynamodb';
import Redis from 'ioredis';
import { DynamoDBDriver } from 'spillway/leases/dynamodb';
import { RedisDriver } from 'spillway/leases/redis';
import { startRedis } from '../../harness/daemons';
import { LOOPBACK } from '../../harness/proxy';

export const TABLE = 'leases';

/** For each store, how to start one and how to reach the one on a port. */
export const stores = {
  redis: {
    start: startRedis,
    connect(port, options = {}) {
      const client = new Redis({ host: LOOPBACK, port, ...options }).on('error', () => {});
      return { client, driver: new RedisDriver(client), close: () => client.disconnect() };
    },
  },
  dynamodb: {
    async start() {
      const { default: dynalite } = await import('dynalite');
      const server = dynalite({ createTableMs: 0 }).listen(0, LOOPBACK);
      await once(server, 'listening');
      const { port } = server.address();
      const { client, close } = stores.dynamodb.connect(port);
      const table = {
        TableName: TABLE,
        BillingMode: 'PAY_PER_REQUEST',
        KeySchema: [{ AttributeName: 'key', KeyType: 'HASH' }],
        AttributeDefinitions: [{ AttributeName: 'key', AttributeType: 'S' }],
      };
      await client.send(new CreateTableCommand(table)).finally(close);
      return { port, close: () => new Promise((resolve) => (server.close(resolve), server.closeAllConnections())) };
    },
    connect(port) {
      // Everything is given, so that the SDK looks nowhere else for an endpoint or credentials.
      const client = new DynamoDBClient({
        endpoint: `http://${LOOPBACK}:${port}`,
        region: 'us-east-1',
        defaultsMode: 'standard',
        credentials: { accessKeyId: 'dummy', secretAccessKey: 'dummy' },
      });
      return { client, driver: new DynamoDBDriver(client, TABLE), close: () => client.destroy() };
    },
  },
};
