<?php
// PHP runs this before each script. Otherwise WordPress would follow the site's links back to
// Debian's wp-config.php, which reads its settings from /etc.
define('ABSPATH', getenv('TEST_FOLDER') . '/site/');
