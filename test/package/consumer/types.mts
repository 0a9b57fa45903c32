import { Balancer, Pool } from 'spillway';
import { LeasePool } from 'spillway/leases';
import { createSocketPool } from 'spillway/net';
import { limit } from 'spillway/patterns';

export const answer: Promise<number> = new Balancer<number>().add(new Pool({ create: () => 42 })).acquire();
export const others = [createSocketPool({ port: 1 }), new LeasePool({ resources: ['a'] }), limit(1)];
