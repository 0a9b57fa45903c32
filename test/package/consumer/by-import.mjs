import assert from 'node:assert/strict';
import * as core from 'spillway';
import 'spillway/leases';
import 'spillway/leases/redis';
import * as net from 'spillway/net';
import 'spillway/patterns';
import failover from './failover.cjs';

const peers = { pg: 'pg', mysql: 'mysql2', otel: '@opentelemetry/api', 'leases/dynamodb': '@aws-sdk/client-dynamodb' };
for (const [entry, peer] of Object.entries(peers)) {
  await assert.rejects(import(`spillway/${entry}`), new RegExp(`npm install ${peer}$`));
}
await failover(core, net);
