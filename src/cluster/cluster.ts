import { EventEmitter } from 'node:events';
import { inspect } from 'node:util';
import { perform, performPlain, type Callback } from '../base/callbacks.js';
import { formatSpan } from '../base/clock.js';
import type { DrainOptions } from '../base/closing.js';
import { emitSafely } from '../base/emitter.js';
import { ClosedError, TimeoutError } from '../base/errors.js';
import type { PoolStats } from '../pool/pool.js';
import { Readiness } from '../pool/readiness.js';
import type { Role } from './election.js';
import type { Host } from './host.js';
import type { Topology } from './topology.js';

/** How one host of a cluster is. */
export interface HostStatus {
  /** `host:port`. */
  name: string;
  host: string;
  port: number;
  priority: number;
  /** `unknown` while it is down. */
  role: Role;
  up: boolean;
  /** When it went up or down, or the cluster was made. */
  since: Date;
  /** The last error of a check. It stays after a recovery. */
  lastError: Error | undefined;
  /** The milliseconds by which a replica is behind. Measured only when `maxLag` is set. */
  lag: number | undefined;
  /** Its pool for writes, while it has that duty. */
  writer: PoolStats | undefined;
  /** Its pool for reads, while it has that duty. */
  reader: PoolStats | undefined;
}

/** The events of a cluster and their arguments. `error` is never emitted. */
export interface ClusterEvents {
  /** The first primary has been found, or another has taken over. */
  primary: [host: HostStatus];
  down: [host: HostStatus, cause: Error];
  up: [host: HostStatus];
}

const topologies = new WeakMap<object, Topology<EventEmitter>>();

/** @internal The inside of `cluster`, for the rest of the library; `undefined` if it is no cluster. */
export function topologyOf(cluster: unknown): Topology<EventEmitter> | undefined {
  return topologies.get(cluster as object);
}

/** A primary and its replicas, behind two pools of the type `P` that follow promotions and failures. */
export class Cluster<P> extends EventEmitter<ClusterEvents> {
  /** Always the current primary. Nothing that was sent to it is ever repeated. */
  readonly writer: P;
  /** The replicas, by priority and in turn, and then the primary. */
  readonly reader: P;
  readonly #topology: Topology<EventEmitter>;
  readonly #readiness: Readiness;

  /** @internal */
  constructor(inside: object, writer: P, reader: P) {
    super();
    const topology = (this.#topology = inside as Topology<EventEmitter>);
    this.writer = writer;
    this.reader = reader;
    const { plan, diagnosis, election } = topology;
    this.#readiness = new Readiness(
      plan.policy.acquisitionTimeout ?? 10_000,
      (timeout) => {
        const cause = diagnosis.absence(topology.writer);
        return new TimeoutError('acquire', `ready timed out after ${formatSpan(timeout)}: ${cause.message}`, cause);
      },
      () => {
        if (topology.writer.state !== 'open') return new ClosedError('The cluster has ended');
        return election.primary !== undefined || diagnosis.refusal(topology.writer);
      },
    );
    topology.audience = {
      announce: (event, host, cause) => emitSafely(this, event, this.#statusOf(host), ...(cause ? [cause] : [])),
      reviewed: () => this.#readiness.review(),
    };
    topologies.set(this, topology);
  }

  /** How each host is, in the order in which they were listed. */
  status(): HostStatus[] {
    return this.#topology.hosts.map((host) => this.#statusOf(host));
  }

  /** Resolves once there is a primary. Fails as a write would if there is none. Queries need not wait for it. */
  ready(callback?: Callback): Promise<void> {
    return performPlain(() => this.#readiness.wait(), callback);
  }

  /** Refuses new callers, serves the queued, waits for the loans, and closes every connection. May be called again. */
  end(callback?: Callback): Promise<void>;
  end(options: DrainOptions | undefined, callback?: Callback): Promise<void>;
  end(options?: unknown, callback?: unknown): Promise<void> {
    const { writer, reader } = this.#topology;
    const action = async (given: unknown): Promise<void> => {
      await Promise.all([writer.end(given as DrainOptions), reader.end(given as DrainOptions)]);
    };
    return perform(action, options, callback);
  }

  /** Ends, for `await using`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.end();
  }

  /** @internal A summary for `console.log`: the options hold the password. */
  [inspect.custom](): string {
    const hosts = this.status().map(({ name, role, up }) => `${name} (${up ? role : 'down'})`);
    return `Cluster ${inspect({ name: this.#topology.plan.name, hosts }, { breakLength: Infinity })}`;
  }

  #statusOf(host: Host<EventEmitter>): HostStatus {
    const topology = this.#topology;
    return {
      name: host.name,
      ...host.address,
      role: topology.election.roleOf(host),
      up: host.up,
      since: new Date(host.health.since),
      lastError: host.failure ?? host.health.lastError,
      lag: topology.lagOf(host),
      writer: topology.writer.poolOf(host)?.stats(),
      reader: topology.reader.poolOf(host)?.stats(),
    };
  }
}
