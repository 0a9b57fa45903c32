/** What a tier needs of a member. It carries its own links in the ring. */
export interface TierMember<M> {
  readonly up: boolean;
  readonly backend: { readonly room: number };
  before: M | undefined;
  after: M | undefined;
}

/**
 * The members of one priority, and whose turn it is. Those that may have room form a ring. One that proves full or
 * down leaves the ring until its pool reports a change, so a turn is O(1) however many are.
 */
export class Tier<M extends TierMember<M>> {
  readonly members = new Set<M>();
  #turn: M | undefined;

  constructor(readonly priority: number) {}

  get up(): boolean {
    for (const member of this.members) if (member.up) return true;
    return false;
  }

  /** The next member in turn that has room, without using up its turn. */
  peek(): M | undefined {
    let member = this.#turn;
    for (; member !== undefined && member.backend.room <= 0; member = this.#turn) this.leave(member);
    return member;
  }

  /** Uses up the turn of `member`. */
  pass(member: M): void {
    if (this.#turn === member) this.#turn = member.after;
  }

  /** Puts `member` last in turn, unless it is in the ring already. */
  join(member: M): void {
    if (member.after !== undefined) return;
    const after = (this.#turn ??= member);
    const before = after.before ?? member;
    member.after = after;
    member.before = before;
    before.after = after.before = member;
  }

  leave(member: M): void {
    const { before, after } = member;
    if (before === undefined || after === undefined) return;
    before.after = after;
    after.before = before;
    member.before = member.after = undefined;
    if (this.#turn === member) this.#turn = after === member ? undefined : after;
  }
}
