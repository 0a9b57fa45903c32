import { EventEmitter } from 'node:events';
import { Pool } from 'spillway';

const EVENTS = ['create', 'acquire', 'release', 'destroy', 'fail', 'saturated', 'unsaturated', 'idle', 'close'];
const TIMEOUTS = { create: 2000, destroy: 500, check: 1000, reset: 1000 };

/** A pretend server and its pool. It keeps its own books on every resource, to hold the pool's against. */
export class Backend {
  mode = 'up';
  healed = false;
  resources = [];
  /** The creations that have neither answered nor been given up. */
  creations = new Set();
  attempts = 0;
  /** When a creation last failed or was given up. */
  failedAt = -Infinity;
  calls = { create: 0, destroy: 0, check: 0, reset: 0 };

  constructor(world, name, plan) {
    Object.assign(this, { world, name, plan, highestMax: plan.options.max });
    const hook = (phase, run) => {
      if (!plan.hooks[phase]) return undefined;
      if (!plan.callbacks) return (resource) => run(resource);
      return (resource, done) => run(resource, done);
    };
    this.pool = new Pool(name, {
      ...plan.options,
      keepAliveInterval: plan.hooks.check ? plan.options.keepAliveInterval : 0,
      acquisitionTimeout: 4000,
      leakDetectionThreshold: 0,
      isBroken: (error) => error.message === 'broken',
      create: (done) => this.#create(done),
      destroy: hook('destroy', (resource, done) => this.#destroy(resource, done)),
      check: hook('check', (resource, done) => this.#tend('check', resource, done)),
      reset: hook('reset', (resource, done) => this.#tend('reset', resource, done)),
    });
    if (plan.listeners !== 'none') this.pool.on('acquire', () => {});
    if (plan.listeners === 'meddling') {
      for (const event of EVENTS) this.pool.on(event, () => world.meddle());
    }
  }

  get mayBeBackingOff() {
    return performance.now() - this.failedAt <= 1001;
  }

  /** The answer to a balancer's check. */
  ping() {
    return this.mode === 'frozen' ? new Promise(() => {}) : this.mode === 'up';
  }

  kill(resource) {
    resource.unfit ??= this.world.beat;
    resource.emit('error', new Error('connection reset'));
  }

  setMode(mode) {
    this.mode = mode;
    if (mode === 'crashed') for (const resource of this.resources) if (resource.adopted) this.kill(resource);
  }

  #behaviour(phase) {
    if (this.healed) return 'ok';
    if (this.mode !== 'up') return this.mode === 'frozen' ? 'hang' : 'reject';
    const script = this.plan.hooks[phase];
    return script[this.calls[phase]++ % script.length];
  }

  /** Acts out a behaviour. `succeed` gives the value, and `ended` hears whether it was a success in time. */
  #act(phase, behaviour, done, succeed, ended) {
    const { later } = this.world.time;
    if (this.plan.meddlingHooks) this.world.meddle();
    if (behaviour === 'hang' || behaviour === 'late') later(TIMEOUTS[phase] - 1, () => ended(false));
    if (behaviour === 'throw') {
      ended(false);
      throw new Error(`${phase} threw`);
    }
    const answer = (done) => {
      const pass = () => done(null, (behaviour === 'late' || ended(true), succeed()));
      if (behaviour === 'reject') done((ended(false), new Error(`${phase} failed`)));
      else if (behaviour === 'slow') later(80, pass);
      else if (behaviour === 'late') later(TIMEOUTS[phase] + 300, pass);
      else if (behaviour !== 'hang') pass();
      if (behaviour === 'twice') later(40, () => done(null, succeed(true)));
    };
    if (done) return answer(done);
    if (behaviour === 'ok') return (ended(true), succeed());
    return new Promise((resolve, reject) => answer((error, value) => (error ? reject(error) : resolve(value))));
  }

  #create(done) {
    const { world } = this;
    const { lent } = this.pool.stats();
    const held = this.resources.filter((resource) => !resource.gone && !resource.extra).length + this.creations.size;
    // The hook runs a moment after its place was reserved, and the shortest loans are over by then.
    const fleeting = this.resources.filter((each) => !each.gone && !each.holder && each.lentAt === performance.now());
    const probing = world.balancer && held >= lent && held <= lent + fleeting.length;
    world.assert(held < this.highestMax || probing, `${this.name} creates with ${held} of ${this.highestMax} held`);
    world.assert(++this.attempts < 100, `${this.name} spins`);

    const creation = {};
    this.creations.add(creation);
    done.signal.addEventListener('abort', () => {
      this.creations.delete(creation);
      this.failedAt = performance.now();
    });
    const make = (second) => {
      this.creations.delete(creation);
      const resource = Object.assign(new EventEmitter(), { backend: this, born: performance.now(), uses: 0 });
      resource.extra = second || done.signal.aborted;
      if (resource.extra) resource.unfit = -1;
      resource.on('newListener', () => (resource.adopted = true));
      this.resources.push(resource);
      return resource;
    };
    const behaviour = this.#behaviour('create');
    const ended = (ok) => {
      if (!ok && behaviour !== 'hang' && behaviour !== 'late') this.creations.delete(creation);
      if (!ok) this.failedAt = performance.now();
    };
    this.#act('create', behaviour, done, make, ended);
  }

  #destroy(resource, done) {
    this.world.assert(!resource.destroyed, 'a resource is destroyed twice');
    const expected = !resource.holder || resource.unfit !== undefined || this.world.mayRevoke(resource.holder);
    this.world.assert(expected, 'a sound resource is destroyed while lent');
    resource.destroyed = true;
    resource.unfit ??= this.world.beat;
    const behaviour = this.#behaviour('destroy');
    // A millisecond early, so that the books are ahead of the pool's own timer.
    if (behaviour === 'hang' || behaviour === 'late')
      this.world.time.later(TIMEOUTS.destroy - 1, () => (resource.gone = true));
    return this.#act(
      'destroy',
      behaviour,
      done,
      () => {},
      () => (resource.gone = true),
    );
  }

  #tend(phase, resource, done) {
    this.world.assert(!resource.holder && !resource.destroyed, `${phase} runs on a resource that is lent or destroyed`);
    const ended = (ok) => {
      if (!ok) resource.unfit ??= -1;
      else if (phase === 'reset') resource.dirty = false;
      else resource.unchecked = false;
    };
    return this.#act(phase, this.#behaviour(phase), done, () => true, ended);
  }
}
