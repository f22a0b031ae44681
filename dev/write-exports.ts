// Writes the entry points that tsconfig.json lists into package.json.
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { manifestFields, root } from './entry-points.js'

const path = join(root, 'package.json')
const manifest = JSON.parse(readFileSync(path, 'utf8')) as object
writeFileSync(path, `${JSON.stringify({ ...manifest, ...manifestFields() }, null, 2)}\n`)
