/** Something on which claims can be placed. */
export interface Claimable {
  claims: number;
  readonly backend: { readonly demand: { claims: number } };
}

/** The resources that a balancer has asked its members to get ready: at most one for each of its waiters. */
export class Claims<M extends Claimable> {
  total = 0;
  /** The members that have any. */
  readonly holders = new Set<M>();

  /** Changes the claims on `member` by `count`. */
  add(member: M, count: number): void {
    member.claims += count;
    member.backend.demand.claims += count;
    this.total += count;
    if (member.claims > 0) this.holders.add(member);
    else this.holders.delete(member);
  }
}
