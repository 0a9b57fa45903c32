import type { Engine } from '../pool/engine.js';
import type { Slot } from '../pool/inventory.js';
import type { Member } from './member.js';
import type { Policy } from './options.js';
import { Tier } from './tier.js';

/** A balancer's members by tier, and the rule that picks one. */
export class Roster<T> {
  readonly members = new Map<Engine<T>, Member<T>>();
  /** The tier in use; none while every member is down. */
  serving: Tier<T> | undefined;
  /** The other tiers that have a member up, best first, if overflow is on. */
  #overflow: Array<Tier<T>> = [];
  #tiers: Array<Tier<T>> = [];
  /** Pools that were removed while they had loans out. */
  readonly #departed = new Set<Engine<T>>();
  /** Spares a release the search through every pool. */
  readonly #known = new WeakMap<object, Slot<T>>();

  constructor(private readonly policy: Policy) {}

  /** The rule that picks a pool: the next in turn that has room, in the tier in use or else by overflow. */
  pick(): Member<T> | undefined {
    let member = this.serving?.peek();
    for (let i = 0; member === undefined && i < this.#overflow.length; i++) member = this.#overflow[i]!.peek();
    return member;
  }

  /** The tier of `priority`, which is made if need be. */
  tier(priority: number): Tier<T> {
    let tier = this.#tiers.find((each) => each.priority === priority);
    if (tier === undefined) this.#tiers.push((tier = new Tier(priority)));
    return tier;
  }

  add(member: Member<T>): void {
    this.members.set(member.engine, member);
    this.#departed.delete(member.engine);
    member.tier.members.add(member);
  }

  move(member: Member<T>, priority: number): void {
    this.#unlist(member);
    member.tier = this.tier(priority);
    member.tier.members.add(member);
  }

  remove(member: Member<T>): void {
    this.#unlist(member);
    this.members.delete(member.engine);
    for (const engine of this.#departed) if (engine.inventory.lent === 0) this.#departed.delete(engine);
    if (member.engine.inventory.lent > 0) this.#departed.add(member.engine);
  }

  /** Works out the tier in use and each member's duty. `settled` is false until the balancer has been put to work. */
  assignDuties(settled: boolean): void {
    this.#tiers = this.#tiers.filter((tier) => tier.members.size > 0).sort((a, b) => a.priority - b.priority);
    const up = this.#tiers.filter((tier) => tier.up);
    const stays = settled && !this.policy.failback && this.serving?.up === true;
    if (!stays) this.serving = up[0];
    this.#overflow = this.policy.overflow ? up.filter((tier) => tier !== this.serving) : [];
    for (const member of this.members.values()) {
      if (!member.up) member.duty = 'none';
      else if (member.tier === this.serving) member.duty = 'serving';
      else member.duty = this.policy.overflow ? 'overflow' : 'none';

      if (member.duty === 'none') member.tier.leave(member);
      else member.tier.join(member);
    }
  }

  /** The slot of a resource in any pool, present or removed. Where equal values are in several, one that is lent. */
  find(resource: T): Slot<T> | undefined {
    const known = this.#known.get(resource as object);
    return known?.state === 'lent' ? known : this.#search(resource);
  }

  #search(resource: T): Slot<T> | undefined {
    let found: Slot<T> | undefined;
    for (const engine of [...this.members.keys(), ...this.#departed]) {
      found = engine.inventory.slots.get(resource) ?? found;
      if (found?.state === 'lent') break;
    }
    if (found !== undefined && Object(resource) === resource) this.#known.set(resource as object, found);
    return found;
  }

  #unlist(member: Member<T>): void {
    member.duty = 'none';
    member.tier.leave(member);
    member.tier.members.delete(member);
  }
}
