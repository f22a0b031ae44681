import { notesDatabase } from './notes.js'
import { FRAMEWORKS } from './servers.js'
import { outcomeSuite } from './suites/outcomes.js'

const notes = await notesDatabase()
for (const framework of FRAMEWORKS) outcomeSuite(framework, notes)
