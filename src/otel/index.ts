import type * as Api from '@opentelemetry/api';
import { routerOf, type Balancer } from '../balancer/balancer.js';
import type { Router } from '../balancer/router.js';
import { now } from '../base/clock.js';
import { invalid } from '../base/input.js';
import { loadPeer } from '../base/peer.js';
import requireApi from './require.cjs';
import { coreOf as engineOf, type Pool } from '../pool/pool.js';
import type { Observer } from '../pool/reporter.js';
import { topologyOf, type Cluster } from '../cluster/cluster.js';

const { metrics } = loadPeer<typeof Api>('@opentelemetry/api', 'otel', requireApi);

type Engine<T> = NonNullable<ReturnType<typeof engineOf<T>>>;

const POOL = 'db.client.connection.pool.name';
const STATE = 'db.client.connection.state';
const BALANCER = 'spillway.balancer.name';
const MEMBER = 'spillway.member.name';

function createInstruments(meter: Api.Meter) {
  const level = (name: string, unit: string, description: string): Api.ObservableUpDownCounter =>
    meter.createObservableUpDownCounter(name, { unit, description });
  const advice = { explicitBucketBoundaries: [0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1, 5, 10] };
  const seconds = (name: string, description: string): Api.Histogram =>
    meter.createHistogram(name, { unit: 's', description, advice });
  return {
    levels: {
      count: level('db.client.connection.count', '{connection}', 'Resources by state'),
      max: level('db.client.connection.max', '{connection}', 'The most resources allowed'),
      idleMin: level('db.client.connection.idle.min', '{connection}', 'The resources kept while nothing is lent'),
      pending: level('db.client.connection.pending_requests', '{request}', 'Callers waiting for a resource'),
      up: level('spillway.member.up', '{member}', '1 for each member or host that is up, and 0 for each that is down'),
    },
    timeouts: meter.createCounter('db.client.connection.timeouts', {
      unit: '{timeout}',
      description: 'Acquires that timed out',
    }),
    leaks: meter.createCounter('spillway.leaks', { unit: '{leak}', description: 'Loans reported as leaked' }),
    failovers: meter.createCounter('spillway.failovers', {
      unit: '{failover}',
      description: 'Moves to a worse tier or a new primary',
    }),
    createTime: seconds('db.client.connection.create_time', 'Time to create a resource'),
    waitTime: seconds('db.client.connection.wait_time', 'Time that a caller waited for a resource'),
    useTime: seconds('db.client.connection.use_time', 'Time for which a resource was lent'),
  };
}

/** The measurements of one target. Its pools come and go with the members of its balancers. */
class Instrumentation {
  readonly undo: Array<() => unknown> = [];
  readonly #instruments: ReturnType<typeof createInstruments>;
  readonly #pools = new Map<Engine<unknown>, Observer>();
  readonly #readings: Array<(result: Api.BatchObservableResult) => void> = [];
  /** The SDK repeats a level's last value for ever, so one that is gone is reported as 0. */
  #last = new Map<string, [Api.Observable, Api.Attributes]>();

  constructor(meter: Api.Meter) {
    this.#instruments = createInstruments(meter);
    const levels = Object.values(this.#instruments.levels);
    let undone = false;
    const collect: Api.BatchObservableCallback = (result) => {
      this.#collect(result);
      if (undone) queueMicrotask(() => meter.removeBatchObservableCallback(collect, levels));
    };
    meter.addBatchObservableCallback(collect, levels);
    // The callback stays for one more collection, to bring the levels to 0.
    this.undo.push(() => {
      undone = true;
      this.#readings.length = 0;
      for (const engine of [...this.#pools.keys()]) this.#drop(engine);
    });
  }

  addPool(engine: Engine<unknown>): void {
    const { createTime, waitTime, useTime, timeouts, leaks } = this.#instruments;
    const attributes = { [POOL]: engine.pool.opts.name };
    const lentAt = new WeakMap<object, number>();
    const observer: Observer = {
      created: (took) => createTime.record(took / 1000, attributes),
      lent: (slot, waited) => {
        lentAt.set(slot, now());
        waitTime.record(waited / 1000, attributes);
      },
      returned: (slot) => {
        if (lentAt.has(slot)) useTime.record((now() - lentAt.get(slot)!) / 1000, attributes);
        lentAt.delete(slot);
      },
      timedOut: () => timeouts.add(1, attributes),
      leaked: () => leaks.add(1, attributes),
    };
    // From 0, so that the first increase shows as one.
    for (const counter of [timeouts, leaks]) counter.add(0, attributes);
    this.#pools.set(engine, observer);
    engine.reporter.observers.add(observer);
    engine.reporter.reconsider();
  }

  /** A balancer's queue is measured as a pool of the balancer's name. */
  addBalancer(router: Router<unknown>): void {
    const { timeouts, failovers, levels } = this.#instruments;
    const { table: roster, policy, reporter: report, queue } = router;
    const members = (): Array<Engine<unknown>> => [...roster.members.keys()].map(({ pool }) => engineOf(pool)!);
    let engines = new Set<Engine<unknown>>();
    const observer = {
      membersChanged: (): void => {
        for (const engine of engines) if (!roster.members.has(engine)) this.#drop(engine);
        for (const engine of members()) if (!engines.has(engine)) this.addPool(engine);
        engines = new Set(members());
      },
      timedOut: () => timeouts.add(1, { [POOL]: policy.name }),
      failedOver: () => failovers.add(1, { [BALANCER]: policy.name }),
    };
    timeouts.add(0, { [POOL]: policy.name });
    failovers.add(0, { [BALANCER]: policy.name });
    observer.membersChanged();
    report.observers.add(observer);
    this.undo.push(() => report.observers.delete(observer));
    this.#readings.push((result) => result.observe(levels.pending, queue.size, { [POOL]: policy.name }));
  }

  addMembers(name: string, target: { status(): Array<{ name: string; up: boolean }> }): void {
    this.#readings.push((result) => {
      for (const member of target.status()) {
        result.observe(this.#instruments.levels.up, Number(member.up), { [BALANCER]: name, [MEMBER]: member.name });
      }
    });
  }

  addCluster(cluster: Cluster<unknown>): void {
    const { plan, writer, reader, election } = topologyOf(cluster)!;
    for (const { balancer } of [writer, reader]) this.addBalancer(routerOf(balancer as unknown)!);
    this.addMembers(plan.name, cluster);
    let hadPrimary = election.primary !== undefined;
    const onPrimary = (): void => {
      if (hadPrimary) this.#instruments.failovers.add(1, { [BALANCER]: writer.name });
      hadPrimary = true;
    };
    cluster.on('primary', onPrimary);
    this.undo.push(() => cluster.off('primary', onPrimary));
  }

  #drop(engine: Engine<unknown>): void {
    engine.reporter.observers.delete(this.#pools.get(engine)!);
    engine.reporter.reconsider();
    this.#pools.delete(engine);
  }

  #collect(sink: Api.BatchObservableResult): void {
    const { count, max, idleMin, pending } = this.#instruments.levels;
    const levels: Api.Observable[] = Object.values(this.#instruments.levels);
    const seen = new Map<string, [Api.Observable, Api.Attributes]>();
    const observe = (level: Api.Observable, value: number, attributes: Api.Attributes = {}): void => {
      seen.set(JSON.stringify([levels.indexOf(level), attributes]), [level, attributes]);
      sink.observe(level, value, attributes);
    };
    for (const {
      pool: { opts },
      inventory,
      queue,
    } of this.#pools.keys()) {
      const pool = { [POOL]: opts.name };
      observe(count, inventory.idle.size, { ...pool, [STATE]: 'idle' });
      observe(count, inventory.live - inventory.idle.size, { ...pool, [STATE]: 'used' });
      if (opts.max < Infinity) observe(max, opts.max, pool);
      observe(idleMin, Math.max(opts.min, opts.minIdle), pool);
      observe(pending, queue.size, pool);
    }
    for (const read of this.#readings) read({ observe });
    for (const [id, [level, attributes]] of this.#last) if (!seen.has(id)) sink.observe(level, 0, attributes);
    this.#last = seen;
  }
}

/**
 * Reports the metrics of a pool, a balancer and its pools, or a cluster. Returns the function that stops that.
 * `meter` is by default the global provider's, so register that first.
 */
export function instrument<T>(
  target: Pool<T> | Balancer<T> | Cluster<T>,
  meter: Api.Meter = metrics.getMeter('spillway'),
): () => void {
  const [engine, router, topology] = [engineOf(target as unknown), routerOf(target as unknown), topologyOf(target)];
  if (!(engine ?? router ?? topology))
    throw invalid('The first argument of instrument', target, 'a Pool, a Balancer or a cluster');
  if (typeof meter?.createHistogram !== 'function')
    throw invalid('The second argument of instrument', meter, 'a Meter, from getMeter(name)');

  const instrumentation = new Instrumentation(meter);
  if (engine) instrumentation.addPool(engine);
  else if (topology) instrumentation.addCluster(target as Cluster<unknown>);
  else {
    instrumentation.addBalancer(router!);
    instrumentation.addMembers(router!.policy.name, target as Balancer<T>);
  }
  return () => instrumentation.undo.splice(0).forEach((undo) => undo());
}
