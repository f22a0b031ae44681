import { Overloaded } from '../errors.js'
import { Queue, type Place } from '../queue.js'
import { Contender, FairQueue } from './fair-queue.js'
import { Heap } from './heap.js'
import type { ConnectionRequest } from './request.js'
import { SessionTimes } from './session-times.js'

export interface PolicyOptions {
  readonly maxWaiting: number
  readonly maxPerGroup: number | ((group: string) => number)
}

/** The part of its time that a session may expect to spend in the queue without being refused. */
const TOLERATED_PART = 0.8
/** How many of its grants the average of a group's connections reaches back over. */
const SMOOTHING = 16

/** A named group. It exists only while it waits for a connection or holds one. */
class Group extends Contender {
  readonly name: string
  readonly queue = new FairQueue<ConnectionRequest>()
  /** The same waiters as in `queue`, oldest first. */
  readonly waiters = new Queue<ConnectionRequest>()
  cap = Infinity
  held = 0
  /** Its place in the main queue, which it has while it has waiters and is under its cap. */
  place: Place<ConnectionRequest | Group> | undefined
  heapIndex = 0
  /** How many connections it has held on average since its backlog began. */
  share = 0
  times: SessionTimes | undefined

  constructor(name: string) {
    super()
    this.name = name
  }
}

/**
 * Says who is served next and who is refused. It counts requests, and never touches a connection.
 *
 * - A freed connection goes to the group with the fewest statements running, and within the group to the
 *   session with the fewest. Equals are served in rotation. A session with no group is a group of its own.
 *   If connections held were counted instead, a session that needs a second one would lose to every
 *   newcomer, and a few such sessions would freeze the pool.
 * - A named group at its cap is passed over.
 * - At `maxWaiting`, the named group with the most waiters loses its newest, or else the newcomer is refused.
 * - `wouldMiss` judges a session with a deadline by the sessions of its own group that wait.
 */
export class Policy {
  /** How many requests wait. */
  waiting = 0

  readonly #max: number
  readonly #options: PolicyOptions
  /** Holds each request that has no group, and stands for each named group by one entry. */
  readonly #queue = new FairQueue<ConnectionRequest | Group>()
  readonly #groups = new Map<string, Group>()
  /** The groups that have waiters, with the longest backlog first. */
  readonly #backlogs = new Heap<Group>((a, b) => a.waiters.size > b.waiters.size)
  #groupsInQueue = 0
  readonly #ungroupedTimes = new SessionTimes()
  /** From sessions of groups without a backlog. A group is judged by these until it has times of its own. */
  readonly #groupedTimes = new SessionTimes()

  constructor(max: number, options: PolicyOptions) {
    this.#max = max
    this.#options = options
  }

  /** How many connections the group may hold. Throws if the application's function does, or gives no count. */
  capOf(name: string | undefined): number {
    if (name === undefined) return Infinity
    const { maxPerGroup } = this.#options
    const cap = typeof maxPerGroup === 'function' ? maxPerGroup(name) : maxPerGroup
    if (cap === Infinity || (Number.isSafeInteger(cap) && cap >= 0)) return cap || Infinity
    throw new TypeError('maxPerGroup: the function must give a whole number, 0 or more, or Infinity')
  }

  /**
   * Takes a new request, and tells whether to serve it at once. If not, it either waits or has been
   * refused, through `refuse`. Others may be refused to make room for it. `cap` comes from `capOf`.
   */
  arrive(
    request: ConnectionRequest,
    cap: number,
    slotIsFree: boolean,
    replacing: boolean,
    refuse: (request: ConnectionRequest, error: unknown) => void,
  ): boolean {
    const { groupName } = request
    const known = this.#groupNamed(groupName)
    const atOnce =
      slotIsFree && this.#queue.size === 0 && (!known || (known.held < cap && !known.waiters.size))
    if (!atOnce && !replacing && !this.#makeRoom(request, refuse)) {
      refuse(request, this.#overloaded())
      return false
    }
    if (groupName !== undefined)
      (request.group = this.#groupNamed(groupName) ?? this.#add(groupName)).cap = cap
    if (atOnce) this.#hold(request)
    else this.#enqueue(request)
    return atOnce
  }

  /** Takes the request that gets a freed connection, if any may have it. */
  next(): ConnectionRequest | undefined {
    let next = this.#queue.shift()
    if (next instanceof Group) {
      const group = next
      group.place = undefined
      this.#groupsInQueue--
      group.share += (group.held + 1 - group.share) / SMOOTHING
      next = group.queue.shift()!
      this.#leaveBacklog(group, next)
    }
    if (!next) return undefined
    this.waiting--
    this.#hold(next)
    return next
  }

  /** Takes a waiter out of the queue to share another's connection, unless its group is at its cap. */
  takeToShare(request: ConnectionRequest): boolean {
    const group = request.group as Group | undefined
    if (group && group.held >= group.cap) return false
    this.#dequeue(request)
    this.#hold(request)
    return true
  }

  /** A waiter gives up. */
  leave(request: ConnectionRequest): void {
    this.#dequeue(request)
    if (request.group) this.#update(request.group as Group)
  }

  /** A request that was served is over. */
  release(request: ConnectionRequest): void {
    const group = request.group as Group | undefined
    if (!group) return
    group.held--
    this.#update(group)
  }

  /** Notes for how long a session that has ended held connections, as a member of the group or of none. */
  noteSession(groupName: string | undefined, millis: number, finished = true): void {
    if (groupName === undefined) return this.#ungroupedTimes.add(millis, finished)
    const group = this.#groupNamed(groupName)
    if (group?.waiters.size) (group.times ??= new SessionTimes()).add(millis, finished)
    else this.#groupedTimes.add(millis, finished)
  }

  /** Whether a session that joined the queue now would plainly not finish in the time that it has left. */
  wouldMiss(groupName: string | undefined, millisLeft: number): boolean {
    let sessions = this.#queue.contenders - this.#groupsInQueue
    let connections = this.#max
    let mean: number | undefined
    if (groupName === undefined) {
      if (sessions > 1) mean = this.#ungroupedTimes.mean
    } else {
      const group = this.#groupNamed(groupName)
      sessions = group?.queue.contenders ?? 0
      if (sessions > 1) mean = group!.times?.mean ?? this.#meanOfOtherGroups(millisLeft)
      if (group) connections = Math.min(group.share, this.#equalShare(group))
    }
    // One waiting session is no backlog, however much it asks for.
    if (mean === undefined) return false
    return (sessions / connections + 1) * mean > TOLERATED_PART * millisLeft
  }

  /** Whether the request is in a named group that holds a connection. */
  holdsAny({ group }: ConnectionRequest): boolean {
    return group !== undefined && (group as Group).held > 0
  }

  /** Says so if the request waits because of its group's cap. */
  describeCap(request: ConnectionRequest | undefined): string {
    const group = request?.group as Group | undefined
    if (!group || group.held < group.cap) return ''
    return `The group ${JSON.stringify(group.name)} is at its cap of ${group.cap} (maxPerGroup). `
  }

  /** The connections that the group gets if all groups with a backlog get as many, or those it holds if more. */
  #equalShare(group: Group): number {
    return Math.min(group.cap, Math.max(group.held, this.#max / this.#backlogs.size))
  }

  /** Other groups' sessions may be far slower, so their times can only ever refuse a long backlog. */
  #meanOfOtherGroups(millisLeft: number): number | undefined {
    const { mean } = this.#groupedTimes
    return mean === undefined ? undefined : Math.min(mean, millisLeft / 10)
  }

  /** Tells whether the newcomer may wait. It refuses waiters of a longer backlog to make that so. */
  #makeRoom(
    newcomer: ConnectionRequest,
    refuse: (request: ConnectionRequest, error: unknown) => void,
  ): boolean {
    const before = this.waiting
    // A session replaces a waiter that was refused with the next one behind its cap, so this may take several.
    while (this.waiting >= Math.max(before, this.#options.maxWaiting)) {
      const { groupName, contender } = newcomer
      const own =
        groupName === undefined
          ? this.#queue.waitersOf(contender)
          : (this.#groupNamed(groupName)?.waiters.size ?? 0)
      const longest = this.#backlogs.first
      if (!longest || longest.waiters.size <= own) return false
      const error = this.#overloaded()
      const newest = longest.waiters.last!
      this.leave(newest)
      refuse(newest, error)
    }
    return true
  }

  #overloaded(): Overloaded {
    const message = `${this.waiting} callers are already waiting for a connection.`
    return new Overloaded(`${message} Try again later, or raise maxWaiting.`)
  }

  #groupNamed(name: string | undefined): Group | undefined {
    return name === undefined ? undefined : this.#groups.get(name)
  }

  #add(name: string): Group {
    const group = new Group(name)
    this.#groups.set(name, group)
    return group
  }

  #hold(request: ConnectionRequest): void {
    const group = request.group as Group | undefined
    if (!group) return
    group.held++
    this.#update(group)
  }

  #enqueue(request: ConnectionRequest): void {
    const group = request.group as Group | undefined
    this.waiting++
    request.stageInPool = 'waiting'
    request.place = (group?.queue ?? this.#queue).push(request.contender, request) as Place<ConnectionRequest>
    if (!group) return
    request.placeInGroup = group.waiters.push(request)
    if (group.waiters.size > 1) {
      this.#backlogs.reorder(group)
    } else {
      this.#backlogs.add(group)
      // Until its share has been seen, it is taken to get an equal one.
      group.share = this.#equalShare(group)
    }
    this.#update(group)
  }

  #dequeue(request: ConnectionRequest): void {
    const group = request.group as Group | undefined
    this.waiting--
    ;(group?.queue ?? this.#queue).remove(request.contender, request.place!)
    if (group) this.#leaveBacklog(group, request)
  }

  #leaveBacklog(group: Group, request: ConnectionRequest): void {
    group.waiters.remove(request.placeInGroup)
    if (group.waiters.size > 0) this.#backlogs.reorder(group)
    else this.#backlogs.remove(group)
  }

  /** Gives the group its place in the main queue or takes it away, and forgets a group that is idle. */
  #update(group: Group): void {
    const mayBeServed = group.waiters.size > 0 && group.held < group.cap
    if (mayBeServed && !group.place) {
      group.place = this.#queue.push(group, group)
      this.#groupsInQueue++
    } else if (!mayBeServed && group.place) {
      this.#queue.remove(group, group.place)
      group.place = undefined
      this.#groupsInQueue--
    }
    if (group.waiters.size === 0 && group.held === 0) this.#groups.delete(group.name)
  }
}
