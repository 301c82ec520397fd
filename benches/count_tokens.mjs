// Prints the number of o200k_base tokens in each JSON string on stdin. usage: count_tokens.mjs NPM_PREFIX
import { createRequire } from "node:module";
import { createInterface } from "node:readline";

const { encode } = createRequire(`${process.argv[2]}/`)("gpt-tokenizer/encoding/o200k_base");
for await (const line of createInterface({ input: process.stdin })) console.log(encode(JSON.parse(line)).length);
