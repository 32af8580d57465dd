<?php
// WordPress sends no purges itself. When a post changes, this sends what the common plugins send,
// to the cache and in the style that the file `purges` names.
add_action('clean_post_cache', function (int $post): void {
    $settings = getenv('TEST_FOLDER') . '/purges';
    if (!file_exists($settings)) {
        return;
    }
    [$cache, $style] = explode(' ', file_get_contents($settings));
    $send = function (string $method, string $path, string $header = '') use ($cache): void {
        $http = ['method' => $method, 'header' => "Host: site.test\r\n$header"];
        file_get_contents("http://$cache$path", false, stream_context_create(['http' => $http]));
    };
    foreach (['/', wp_make_link_relative(get_permalink($post))] as $path) {
        match ($style) {
            'Url' => $send('PURGE', $path, 'X-Purge-Method: default'),
            'Pattern' => $send('PURGE', "$path(.*)", 'X-Purge-Method: regex'),
            'Get' => $send('GET', "/purge$path"),
        };
    }
});
