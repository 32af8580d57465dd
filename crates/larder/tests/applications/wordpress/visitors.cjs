// visitors.cjs LARDER_ADDRESS, for a larder in front of the site that blog.php makes.
const assert = require("node:assert");
const { execSync } = require("node:child_process");
const { chromium } = require("playwright-core");

const SITE = "http://site.test";

/** A page in a new profile that has an analytics cookie. */
async function newVisitor(browser) {
  const context = await browser.newContext({ baseURL: SITE });
  await context.addCookies([{ name: "_ga", value: `GA1.1.${browser.contexts().length}`, url: SITE }]);
  return context.newPage();
}

async function cacheStatus(navigation) {
  return (await navigation).headerValue("cache-status");
}

async function shows(page, text) {
  await page.getByText(text).first().waitFor();
}

/** The stranger's second visit is a hit, and neither visit has the text. */
async function isHiddenFrom(stranger, path, text) {
  await stranger.goto(path);
  assert.ok(!(await stranger.content()).includes(text), text);
  assert.match(await cacheStatus(stranger.reload()), /; hit/);
  assert.ok(!(await stranger.content()).includes(text), text);
}

async function check(browser) {
  const stranger = await newVisitor(browser);
  assert.match(await cacheStatus(stranger.goto("/open-day/")), /stored/);

  const commenter = await newVisitor(browser);
  assert.match(await cacheStatus(commenter.goto("/open-day/?utm_source=mail")), /; hit/);
  await commenter.fill("#comment", "Count me in");
  await commenter.fill("#author", "Ann");
  await commenter.fill("#email", "ann@site.test");
  await commenter.check("#wp-comment-cookies-consent");
  await commenter.click("#submit");
  await shows(commenter, "awaiting moderation");
  await commenter.goto("/open-day/");
  await shows(commenter, "Count me in");
  await isHiddenFrom(stranger, "/open-day/", "Count me in");

  const reader = await newVisitor(browser);
  await reader.goto("/members/");
  await reader.fill("[name=post_password]", "friend");
  await reader.press("[name=post_password]", "Enter");
  await shows(reader, "The door code is 4711");
  await isHiddenFrom(stranger, "/members/", "4711");

  const editor = await newVisitor(browser);
  await editor.goto("/wp-login.php?redirect_to=/");
  // The page moves the focus to the name shortly after it loads.
  await editor.locator("#user_login:focus").fill("admin");
  await editor.fill("#user_pass", "sesame");
  await editor.click("#wp-submit");
  await shows(editor, "Secret plan");
  await isHiddenFrom(stranger, "/", "Secret plan");

  await isHiddenFrom(stranger, "/open-day/", "Open evening");
  await editor.goto("/wp-admin/edit.php");
  await editor.hover("#post-1");
  await editor.click("#post-1 .editinline");
  await editor.fill("#edit-1 [name=post_title]", "Open evening");
  await editor.click("#edit-1 .save");
  await editor.locator("#post-1 .row-title", { hasText: "Open evening" }).waitFor();
  for (const path of ["/", "/open-day/"]) {
    await stranger.goto(path);
    await shows(stranger, "Open evening");
  }
}

async function main() {
  const executablePath = execSync("command -v chromium").toString().trim();
  // The site's name leads to larder, and no other name leads anywhere.
  const names = `--host-resolver-rules=MAP site.test ${process.argv[2]}, MAP * ~NOTFOUND`;
  const args = ["--disable-quic", "--no-proxy-server", names];
  const browser = await chromium.launch({ executablePath, args });
  try {
    await check(browser);
    console.log("passed");
  } finally {
    await browser.close();
  }
}

main();
