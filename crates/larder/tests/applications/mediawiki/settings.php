<?php
// The installer's settings, with those that docs/presets.md asks for.
$folder = getenv('TEST_FOLDER');
require "$folder/LocalSettings.php";

$wgUseCdn = true;
$wgCdnServers = [file_get_contents("$folder/cache-address")];
$wgInternalServer = 'http://site.test';

// Debian's settings name folders under /var.
$wgCacheDirectory = "$folder/cache";
$wgDBerrorLog = false;
$wgDebugLogGroups = [];

$wgEnableEmail = false;
// A job would purge pages at moments that a test cannot foresee.
$wgJobRunRate = 0;
// Otherwise pages would count as changed when this file was last written.
$wgInvalidateCacheOnLocalSettingsChange = false;
