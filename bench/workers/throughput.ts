import { CONTENDERS, type Name, type Work } from './contenders.js'
import { drive, serve } from './serve.js'

const CALLERS = 32
const contender = await CONTENDERS[process.argv[2] as Name]()

serve({
  run: (work: Work, millis: number) => drive(CALLERS, millis, (caller) => contender[work](caller * 10)),
})
