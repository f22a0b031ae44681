export { live, type LiveOptions } from './live.js'
export { trackSql, untrackSql, type TrackOptions } from './track.js'
export { watch, type WatchOptions, type WatchSubscription } from './watch.js'
export type { Change, Gap } from './watcher.js'
